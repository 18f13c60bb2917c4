//! An answer that the kernel follows with a chain of capabilities.

use std::{fs::File, io, iter};

use crate::ioctl::Request;

/// Kept as bytes, since the kernel does not always align a capability.
pub(crate) struct Info(pub(crate) Vec<u8>);

impl Info {
    /// Asks again, with room for the `size` bytes that the first answer gave in its `argsz`. Word 2
    /// is `index`, for a request that takes one.
    ///
    /// # Safety
    ///
    /// `request` only fills in its argument, and `size` is at least that of its structure.
    pub(crate) unsafe fn read(
        file: &File,
        request: Request,
        size: u32,
        index: u32,
    ) -> io::Result<Self> {
        let mut bytes = [size, 0, index].map(u32::to_ne_bytes).concat();
        bytes.resize(size as usize, 0);
        // SAFETY: it starts with its own size.
        unsafe { request.with(file, &mut *bytes) }?;
        Ok(Self(bytes))
    }

    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.0.get(at..)?.first_chunk().copied()
    }

    pub(crate) fn u32_at(&self, at: usize) -> Option<u32> {
        self.bytes(at).map(u32::from_ne_bytes)
    }

    pub(crate) fn u64_at(&self, at: usize) -> Option<u64> {
        self.bytes(at).map(u64::from_ne_bytes)
    }

    /// Where the contents of capability `id` begin, in the chain whose first offset is at `head`.
    pub(crate) fn capability(&self, head: usize, id: u32) -> Option<usize> {
        // Each starts with an id, a version and the next one's offset, in 8 bytes.
        let follow = |link| Some(self.u32_at(link)? as usize).filter(|&at| at != 0);
        let has_id =
            |&at: &usize| self.bytes(at).map(|it| u16::from_ne_bytes(it).into()) == Some(id);
        let mut chain = iter::successors(follow(head), |at| follow(at + 4));
        chain.find(has_id).map(|at| at + 8)
    }
}
