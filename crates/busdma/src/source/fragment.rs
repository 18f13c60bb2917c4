//! What a source is, and the unit that every source is made of.

use crate::{base::PhysAddr, port::AddressSpace};

/// Something that can say where its bytes are.
pub trait Source {
    /// The bytes, in order. Empty fragments are skipped.
    ///
    /// A load may ask several times, also in an interrupt handler, but never after it has returned.
    fn fragments(&mut self) -> impl Iterator<Item = Fragment>;
}

/// Implements [`Source`] for a type with these generics, given an expression for its fragments.
macro_rules! source {
    ([$($generics:tt)*] $type:ty, |$this:ident| $fragments:expr) => {
        impl<$($generics)*> $crate::source::Source for $type {
            #[inline]
            fn fragments(&mut self) -> impl Iterator<Item = $crate::source::Fragment> {
                let $this = self;
                $fragments
            }
        }
    };
}
pub(crate) use source;

/// The length of all of a source's fragments, or `usize::MAX` if that overflows.
pub fn total_len(source: &mut impl Source) -> usize {
    let lengths = source.fragments().map(|fragment| fragment.len());
    lengths.fold(0, usize::saturating_add)
}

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
// SAFETY: a shared fragment gives no access to the bytes either.
unsafe impl Sync for Fragment {}

impl Fragment {
    /// `len` bytes of the kernel's address space. If the device is to write them, `pointer` must
    /// allow writing.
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
    #[must_use]
    pub const unsafe fn with_own_lines(mut self) -> Self {
        self.owns_lines = true;
        self
    }

    const fn at(place: Place, len: usize) -> Self {
        Self {
            place,
            len,
            owns_lines: false,
        }
    }

    /// The length in bytes.
    pub const fn len(&self) -> usize {
        self.len
    }

    /// Whether it has no bytes.
    pub const fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The first byte's address, in the fragment's own address space. Asking tells the compiler that the
    /// bytes will be reached by their address alone, as a device reaches them.
    #[inline]
    pub(crate) fn address(&self) -> u64 {
        match self.place {
            Place::Virtual(pointer) => pointer.expose_provenance() as u64,
            Place::Physical(start) => start.0,
            Place::Foreign(_, address) => address as u64,
        }
    }

    /// Removes the first `bytes`, or all if there are fewer, and returns them.
    #[inline]
    pub(crate) fn split_off_front(&mut self, bytes: usize) -> Self {
        let len = bytes.min(self.len);
        let front = Self { len, ..*self };
        self.len -= len;
        self.place = match self.place {
            Place::Virtual(pointer) => Place::Virtual(pointer.wrapping_add(len)),
            Place::Physical(start) => Place::Physical(start.offset(len)),
            Place::Foreign(space, address) => Place::Foreign(space, address.wrapping_add(len)),
        };
        front
    }
}

source!([] Fragment, |it| core::iter::once(*it));
