//! One contiguous piece of the pool, and the blocks that are cut from it.

use alloc::vec::Vec;
use core::{cell::UnsafeCell, ptr::NonNull};

use super::free_runs::FreeRuns;
use crate::{
    Error, PhysAddr,
    port::Region,
    support::{heap::try_vec, shape::Shape},
};

/// Each bounce page brings room for this many [`Copy`] records, so that maps need none of their own.
/// A load with more pieces than its pages can describe takes more pages.
pub(crate) const COPIES_PER_PAGE: usize = 8;

/// Bytes of a load that are contiguous both in the caller's memory and in the block.
#[derive(Clone, Copy)]
pub(crate) struct Copy {
    /// An exposed address, not a pointer: using a paused `Box` ends the rights of earlier pointers.
    pub(crate) original: usize,
    pub(crate) load_offset: usize,
    pub(crate) block_offset: u32,
    pub(crate) len: u32,
}

impl Copy {
    #[inline]
    pub(crate) fn original(&self) -> *mut u8 {
        core::ptr::with_exposed_provenance_mut(self.original)
    }
}

/// Every load writes its first page's records, so they share no cache line with anything else.
#[repr(C, align(64))]
struct PageCopies([Copy; COPIES_PER_PAGE]);

// A block's records are one array.
const _: () = assert!(size_of::<PageCopies>() == COPIES_PER_PAGE * size_of::<Copy>());

pub(super) struct Arena {
    /// `None` only while the arena is being built.
    region: Option<Region>,
    memory: *mut u8,
    start: PhysAddr,
    /// Where blocks are placed by: the bus address, or behind an IOMMU the physical one.
    base: u64,
    page_shift: u32,
    pages: u32,
    /// Points into `_storage`, whose spare capacity it is.
    copies: *mut Copy,
    _storage: Vec<PageCopies>,
    /// Under the platform's lock.
    free: UnsafeCell<FreeRuns>,
}

impl Arena {
    /// The books for an arena, made first so that their failure leaves no memory to give back.
    pub(super) fn new(pages: usize, page_size: usize) -> Result<Self, Error> {
        let mut storage = try_vec::<PageCopies>(pages)?;
        Ok(Self {
            region: None,
            memory: core::ptr::null_mut(),
            start: PhysAddr(0),
            base: 0,
            page_shift: page_size.ilog2(),
            pages: pages as u32,
            copies: storage.as_mut_ptr().cast(),
            _storage: storage,
            free: UnsafeCell::new(FreeRuns::new(pages as u32)?),
        })
    }

    pub(super) fn furnish(&mut self, region: Region, bus_offset: u64) {
        self.memory = region.pointer().as_ptr();
        self.start = region.start();
        self.base = self.start.0.wrapping_add(bus_offset);
        self.region = Some(region);
    }

    pub(super) fn into_region(self) -> Region {
        self.region.expect("only furnished arenas join the pool")
    }

    pub(super) fn pages(&self) -> usize {
        self.pages as usize
    }

    /// The first and last address of `len` pages from page `first`.
    fn span(&self, first: u32, len: u32) -> (u64, u64) {
        let start = self.base + (u64::from(first) << self.page_shift);
        (start, start + ((u64::from(len) << self.page_shift) - 1))
    }

    pub(super) fn whole_span(&self) -> (u64, u64) {
        self.span(0, self.pages)
    }

    /// Whether the arena has room for such a block when it is empty.
    pub(super) fn could_hold(&self, shape: Shape) -> bool {
        let (first, last) = self.whole_span();
        shape.place(first, last).is_some()
    }

    /// # Safety
    ///
    /// The platform's lock is held.
    #[inline]
    pub(super) unsafe fn take(&self, shape: Shape) -> Option<Block> {
        let pages = u32::try_from(shape.size >> self.page_shift).ok()?;
        // SAFETY: the caller's promise.
        let free = Some(unsafe { &mut *self.free.get() }).filter(|free| free.may_have(pages))?;
        let first = free.take(pages, |run, len| {
            let (first, last) = self.span(run, len);
            Some(((shape.place(first, last)? - self.base) >> self.page_shift) as u32)
        })?;
        Some(Block {
            arena: NonNull::from(self),
            first,
            pages,
        })
    }
}

/// Contiguous bounce pages. Only maps hold blocks, and a map keeps its bus's arenas alive.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    arena: NonNull<Arena>,
    first: u32,
    pages: u32,
}

impl Block {
    #[inline]
    fn arena(&self) -> &Arena {
        // SAFETY: see the type.
        unsafe { self.arena.as_ref() }
    }

    #[inline]
    fn offset(&self) -> usize {
        (self.first as usize) << self.arena().page_shift
    }

    #[inline]
    pub(crate) fn pages(&self) -> usize {
        self.pages as usize
    }

    pub(crate) fn size(&self) -> usize {
        self.pages() << self.arena().page_shift
    }

    /// The bus address, unless there is an IOMMU.
    #[inline]
    pub(crate) fn address(&self) -> u64 {
        self.arena().base + self.offset() as u64
    }

    pub(crate) fn start(&self) -> PhysAddr {
        self.arena().start.offset(self.offset())
    }

    #[inline]
    pub(crate) fn memory(&self) -> *mut u8 {
        self.arena().memory.wrapping_add(self.offset())
    }

    /// Room for [`COPIES_PER_PAGE`] records a page.
    #[inline]
    pub(crate) fn copies(&self) -> *mut Copy {
        (self.arena().copies).wrapping_add(self.first as usize * COPIES_PER_PAGE)
    }

    /// # Safety
    ///
    /// The platform's lock is held, and the block is not used again.
    pub(super) unsafe fn free(self) {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.arena().free.get() }.give(self.first, self.pages);
    }
}
