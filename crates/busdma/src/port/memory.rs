//! Asking a platform for memory that a device can use.

use core::{ops::RangeInclusive, ptr::NonNull};

use crate::{
    base::PhysAddr,
    support::{Shape, impl_debug},
};

/// How the CPU should cache DMA memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Caching {
    /// Like any other memory.
    #[default]
    Normal,
    /// So that each side sees the other's writes without cache maintenance, if that can be had.
    #[doc(alias = "BUS_DMA_COHERENT")]
    Coherent,
    /// Not at all, if that can be had.
    #[doc(alias = "BUS_DMA_NOCACHE")]
    Uncached,
}

/// The physical memory that a device can use.
pub(crate) trait Usable: Sync {
    /// An address up to which all of it is usable.
    fn highest(&self) -> PhysAddr;

    /// The lowest start in `free` for a usable block whose bus addresses have `shape`.
    fn lowest_start(&self, shape: Shape, free: RangeInclusive<PhysAddr>) -> Option<PhysAddr>;
}

/// What [`Platform::allocate`](super::Platform::allocate) is asked for.
///
/// An allocator that keeps free ranges passes each to [`place`](Self::place). One that cannot uses
/// [`size`](Self::size), [`alignment`](Self::alignment) and [`highest`](Self::highest). busdma checks
/// the result either way.
#[derive(Clone, Copy)]
pub struct MemoryRequest<'a> {
    pub(crate) usable: &'a dyn Usable,
    /// In bus addresses, or behind an IOMMU in physical ones.
    pub(crate) shape: Shape,
    pub(crate) caching: Caching,
    pub(crate) snoops: bool,
    pub(crate) may_sleep: bool,
}

impl MemoryRequest<'_> {
    /// The size in bytes: whole cache lines, and never 0.
    pub fn size(&self) -> usize {
        self.shape.size as usize
    }

    /// An alignment that is enough to satisfy the tag's alignment and its boundary.
    pub fn alignment(&self) -> u64 {
        let natural = self.shape.size.checked_next_power_of_two();
        let within_boundary = natural.unwrap_or(u64::MAX).min(self.shape.boundary);
        self.shape.alignment.max(within_boundary)
    }

    /// An address up to which the device reaches all memory.
    pub fn highest(&self) -> PhysAddr {
        self.usable.highest()
    }

    /// How the memory should be cached.
    pub fn caching(&self) -> Caching {
        self.caching
    }

    /// Whether the device snoops the CPU's caches, which makes ordinary memory coherent.
    pub fn device_snoops(&self) -> bool {
        self.snoops
    }

    /// Whether the platform may sleep until memory is free.
    #[doc(alias = "BUS_DMA_WAITOK")]
    pub fn may_sleep(&self) -> bool {
        self.may_sleep
    }

    /// The lowest address in `free` at which the memory would meet every limit. It runs the tags'
    /// filters.
    pub fn place(&self, free: RangeInclusive<PhysAddr>) -> Option<PhysAddr> {
        self.usable.lowest_start(self.shape, free)
    }

    /// Whether `region` is what was asked for.
    pub(crate) fn is_met_by(&self, region: &Region) -> bool {
        let last = PhysAddr(region.start.0.saturating_add(self.shape.size - 1));
        region.len >= self.size() && self.place(region.start..=last).is_some()
    }
}

impl_debug!(MemoryRequest<'a>: size(), alignment(), highest(), caching);

/// Physically contiguous memory that a platform has allocated.
#[derive(Debug)]
pub struct Region {
    pointer: NonNull<u8>,
    start: PhysAddr,
    len: usize,
    pub(super) coherent: bool,
    pub(crate) zeroed: bool,
}

// SAFETY: a region only describes memory, and gives no access to it.
unsafe impl Send for Region {}
// SAFETY: a shared region gives no access to the memory either.
unsafe impl Sync for Region {}

impl Region {
    /// `size` bytes that the CPU finds at `pointer`, and that lie at `start`. The two must have the
    /// same offset within a page.
    pub fn new(pointer: NonNull<u8>, start: PhysAddr, size: usize) -> Self {
        Self {
            pointer,
            start,
            len: size,
            coherent: false,
            zeroed: false,
        }
    }

    /// Marks the memory as needing no cache maintenance, even on a bus that is not coherent.
    #[must_use]
    pub fn coherent(mut self) -> Self {
        self.coherent = true;
        self
    }

    /// Marks the memory as all zeros, to devices as well as to the CPU, so that the bounce pool need not
    /// clear it before its first use.
    #[must_use]
    pub fn zeroed(mut self) -> Self {
        self.zeroed = true;
        self
    }

    /// Where the CPU finds the memory.
    pub fn pointer(&self) -> NonNull<u8> {
        self.pointer
    }

    /// Its physical address.
    pub fn start(&self) -> PhysAddr {
        self.start
    }

    /// Its size in bytes.
    pub fn size(&self) -> usize {
        self.len
    }

    /// Whether it was marked as [`coherent`](Self::coherent).
    pub fn is_coherent(&self) -> bool {
        self.coherent
    }
}
