//! A buffer that never bounces.

use core::{
    ops::{Deref, DerefMut},
    slice,
};

use crate::{
    Error, Tag,
    raw::{MemoryOptions, RawMemory},
    source::{Buffer, BufferMut, Fragment, Source},
};

/// Bytes that are allocated in a tag's reach, so that loading them needs no bounce space.
///
/// Until it is loaded it is an ordinary buffer. For memory that stays shared with the device, see
/// [`Memory`](crate::Memory), and for many small buffers, [`PacketPool`](crate::PacketPool).
#[derive(Debug)]
pub struct DmaBuffer(RawMemory);

impl DmaBuffer {
    /// Allocates `len` zero bytes. It may sleep.
    ///
    /// # Errors
    ///
    /// As for [`RawMemory::new`].
    #[track_caller]
    pub fn new(tag: &Tag, len: usize) -> Result<Self, Error> {
        RawMemory::new(tag, MemoryOptions::new().size(len).zeroed()).map(Self)
    }
}

impl Deref for DmaBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the memory is initialised and ours. A device only gets it with the whole buffer.
        unsafe { slice::from_raw_parts(self.0.pointer().as_ptr(), self.0.size()) }
    }
}

impl DerefMut for DmaBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { slice::from_raw_parts_mut(self.0.pointer().as_ptr(), self.0.size()) }
    }
}

impl Source for DmaBuffer {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        let bytes = Fragment::new(self.0.pointer().as_ptr(), self.0.size());
        // SAFETY: DMA memory is whole cache lines, and a transfer owns all of it.
        core::iter::once(unsafe { bytes.with_own_lines() })
    }
}

// SAFETY: the memory is ours alone, and is freed only by our drop.
unsafe impl Buffer for DmaBuffer {}
// SAFETY: as above, and it is plain bytes.
unsafe impl BufferMut for DmaBuffer {}
