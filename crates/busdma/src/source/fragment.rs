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
    sum_of_lengths(source.fragments())
}

/// It is a call, so that a load prepares nothing for it unless it fails.
#[inline(never)]
pub(crate) fn sum_of_lengths(fragments: impl Iterator<Item = Fragment>) -> usize {
    fragments.fold(0, |sum, it| sum.saturating_add(it.len))
}

/// Bytes that are contiguous in one address space. It describes them, and gives no access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub(crate) space: Space,
    pub(crate) address: u64,
    len: usize,
    pub(crate) owns_lines: bool,
}

/// Whose addresses a fragment has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Space {
    Kernel,
    Physical,
    Foreign(AddressSpace),
}

impl Fragment {
    /// `len` bytes of the kernel's address space. If the device is to write them, `pointer` must
    /// allow writing.
    pub fn new(pointer: *const u8, len: usize) -> Self {
        // This tells the compiler that the bytes will be reached by their address alone, as a device does.
        Self::at(Space::Kernel, pointer.expose_provenance() as u64, len)
    }

    /// `len` bytes of physical memory.
    pub const fn physical(start: PhysAddr, len: usize) -> Self {
        Self::at(Space::Physical, start.0, len)
    }

    /// `len` bytes of another address space, which must be wired.
    pub const fn in_space(space: AddressSpace, address: usize, len: usize) -> Self {
        Self::at(Space::Foreign(space), address as u64, len)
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

    const fn at(space: Space, address: u64, len: usize) -> Self {
        Self {
            space,
            address,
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

    /// Whether it starts or ends within a cache line, given the bits of an address within one.
    pub(crate) fn shares_line(&self, line_mask: u64) -> bool {
        !self.owns_lines && (self.address | self.len as u64) & line_mask != 0
    }

    /// Removes the first `bytes`, or all if there are fewer, and returns them.
    #[inline]
    pub(crate) fn split_off_front(&mut self, bytes: usize) -> Self {
        let len = bytes.min(self.len);
        let front = Self { len, ..*self };
        (self.address, self.len) = (self.address.wrapping_add(len as u64), self.len - len);
        front
    }
}

source!([] Fragment, |it| core::iter::once(*it));
