//! The unit that every source is made of.

use super::Source;
use crate::{PhysAddr, port::AddressSpace};

/// Bytes that are contiguous in one address space. It describes them, and gives no access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub(crate) place: Place,
    len: usize,
    pub(crate) owns_lines: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Virtual(*mut u8),
    Physical(PhysAddr),
    Foreign(AddressSpace, usize),
}

// SAFETY: nothing is reached through the pointer, except by an unsafe load.
unsafe impl Send for Fragment {}
// SAFETY: as for `Send`.
unsafe impl Sync for Fragment {}

impl Fragment {
    /// `len` bytes of the kernel's address space. If the device is to write them, `pointer` must
    /// allow writing.
    #[inline]
    pub const fn new(pointer: *const u8, len: usize) -> Self {
        Self::at(Place::Virtual(pointer.cast_mut()), len)
    }

    /// `len` bytes of physical memory.
    pub const fn physical(start: PhysAddr, len: usize) -> Self {
        Self::at(Place::Physical(start), len)
    }

    /// `len` bytes of another address space, which must be wired.
    pub const fn in_space(space: AddressSpace, address: usize, len: usize) -> Self {
        Self::at(Place::Foreign(space, address), len)
    }

    /// Says that the fragment shares no cache line with other data, wherever it starts and ends, as a
    /// packet in a cluster does not. It is then never bounced for its cache lines.
    ///
    /// # Safety
    ///
    /// While the device may write the fragment, nothing else writes to the lines that it touches.
    #[inline]
    #[must_use]
    pub const unsafe fn with_own_lines(mut self) -> Self {
        self.owns_lines = true;
        self
    }

    #[inline]
    const fn at(place: Place, len: usize) -> Self {
        let owns_lines = false;
        Self {
            place,
            len,
            owns_lines,
        }
    }

    /// The length in bytes.
    #[inline]
    pub const fn len(&self) -> usize {
        self.len
    }

    /// Whether it has no bytes.
    #[inline]
    pub const fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Tells the compiler that the bytes will be reached by their address alone, as a device does.
    #[inline(always)]
    pub(crate) fn exposed(self) -> Self {
        if let Place::Virtual(pointer) = self.place {
            pointer.expose_provenance();
        }
        self
    }

    /// Removes the first `bytes`, or all if there are fewer, and returns them.
    #[inline]
    pub(crate) fn split_off_front(&mut self, bytes: usize) -> Self {
        let len = bytes.min(self.len);
        let front = Self { len, ..*self };
        self.len -= front.len;
        self.place = match self.place {
            Place::Virtual(pointer) => Place::Virtual(pointer.wrapping_add(front.len)),
            Place::Physical(start) => Place::Physical(start.offset(front.len)),
            Place::Foreign(space, address) => {
                Place::Foreign(space, address.wrapping_add(front.len))
            }
        };
        front
    }
}

impl Source for Fragment {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        core::iter::once(*self)
    }
}
