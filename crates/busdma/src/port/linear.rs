//! A ready-made platform for a kernel that maps its memory linearly.

use alloc::vec::Vec;
use core::{
    hint,
    ptr::NonNull,
    sync::atomic::{AtomicBool, Ordering},
};

use super::{
    cache::Cache,
    memory::{Caching, MemoryRequest, Region},
    platform::{CacheOp, Platform, Run},
    ranges::Ranges,
};
use crate::{
    base::{Error, PhysAddr},
    support::{Node, at_most, impl_debug, try_push},
};

/// A [`Platform`] for memory whose virtual and physical addresses differ by a constant, with an allocator
/// of DMA memory and a spin lock.
///
/// ```
/// use busdma::{Bus, Map, PhysAddr, Tag, ToDevice};
/// use busdma::port::{Cache, LinearPlatform, Region};
/// # fn mask_interrupts() -> usize { 0 }
/// # unsafe fn restore_interrupts(_: usize) {}
/// # let layout = std::alloc::Layout::from_size_align(2 << 20, 4096)?;
/// # let base = std::ptr::NonNull::new(unsafe { std::alloc::alloc_zeroed(layout) }).unwrap();
/// # let (low, high) = (base, unsafe { base.add(1 << 20) });
/// # let packet: &'static [u8] = unsafe { std::slice::from_raw_parts(high.as_ptr(), 1500) };
///
/// // SAFETY: both regions are mapped for good, nothing else uses the low one, and devices snoop.
/// let platform = unsafe {
///     LinearPlatform::builder(Cache::none(), mask_interrupts, restore_interrupts)
///         .ram(Region::new(high, PhysAddr(1 << 32), 1 << 20))
///         .dma_memory(Region::new(low, PhysAddr(0x4000_0000), 1 << 20))
///         .build()?
/// };
/// let root = Bus::builder(platform).build()?;
///
/// let tag = Tag::builder(&root).address_bits(32).max_size(2048).build()?;
/// let transfer = Map::new(&tag)?.load(packet, ToDevice)?;
/// assert!(transfer.segments()[0].addr.0 < 1 << 32);
/// # transfer.finish();
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct LinearPlatform {
    page_size: usize,
    cache: Cache,
    mask_interrupts: fn() -> usize,
    restore_interrupts: unsafe fn(usize),
    ram: Vec<Region>,
    /// The regions that DMA memory comes from, and what is taken of each.
    heaps: Vec<(Region, Ranges)>,
    locked: AtomicBool,
}

impl_debug!(LinearPlatform: page_size, cache, ram);

/// The memory map of a new [`LinearPlatform`].
#[derive(Debug)]
#[must_use]
pub struct LinearPlatformBuilder(Result<LinearPlatform, Error>);

impl LinearPlatform {
    /// Starts a platform with pages of 4 KiB and no memory.
    ///
    /// `mask_interrupts` holds off interrupts and preemption on this CPU, which may be off already.
    /// `restore_interrupts` is given its result, and undoes it.
    pub fn builder(
        cache: Cache,
        mask_interrupts: fn() -> usize,
        restore_interrupts: unsafe fn(usize),
    ) -> LinearPlatformBuilder {
        LinearPlatformBuilder(Ok(Self {
            page_size: 4096,
            cache,
            mask_interrupts,
            restore_interrupts,
            ram: Vec::new(),
            heaps: Vec::new(),
            locked: AtomicBool::new(false),
        }))
    }

    fn dma_regions(&self) -> impl Iterator<Item = &Region> {
        self.heaps.iter().map(|(region, _)| region)
    }

    /// DMA memory comes first: RAM may hold a cached alias of it.
    fn regions(&self) -> impl Iterator<Item = &Region> {
        self.dma_regions().chain(&self.ram)
    }

    /// The region that holds `address`, and the CPU's pointer to that byte.
    fn find(&self, address: PhysAddr) -> Option<(&Region, NonNull<u8>)> {
        self.regions()
            .find_map(|region| Some((region, region.pointer_to(address)?)))
    }
}

// SAFETY: `build` requires that the regions stay mapped as they say, that the DMA memory is ours, and
// that the interrupt functions work. `heaps` gives each byte to one owner, and `locked` keeps out other CPUs.
unsafe impl Platform for LinearPlatform {
    fn page_size(&self) -> usize {
        self.page_size
    }

    fn cache_line(&self) -> usize {
        self.cache.line()
    }

    #[inline]
    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        let in_ram = self.ram.iter().find_map(|ram| ram.rest_from(address));
        in_ram.or_else(|| self.dma_regions().find_map(|it| it.rest_from(address)))
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        self.find(address).map(|(_, pointer)| pointer)
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let prefers_uncached = match request.caching() {
            Caching::Normal => false,
            Caching::Coherent => !request.device_snoops(),
            Caching::Uncached => true,
        };
        let bytes = request.size();
        let place = |first, last| Some(request.place(PhysAddr(first)..=PhysAddr(last))?.0);
        let heaps = |uncached| (self.heaps.iter()).filter(move |it| it.0.is_coherent() == uncached);
        for (heap, taken) in heaps(true).filter(|_| prefers_uncached).chain(heaps(false)) {
            let bounds = heap.start().0..=heap.last()?;
            let start = taken.claim(self, request.shape, bounds, Node::spare()?, place);
            if let Some(region) = start.ok().and_then(|it| heap.part(PhysAddr(it), bytes)) {
                return Ok(region);
            }
        }
        Err(Error::OutOfMemory { bytes })
    }

    unsafe fn free(&self, region: Region) {
        let start = region.start();
        for (_, taken) in (self.heaps.iter()).filter(|it| it.0.pointer_to(start).is_some()) {
            drop(taken.with(self, |taken| taken.remove(start.0)));
        }
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        let mut rest = Some(run);
        // A run goes on into the next region if the two touch, or if DMA memory lies inside RAM.
        while let Some(Run { start, len }) = rest
            && let Some((region, pointer)) = self.find(start)
        {
            let edges = self.regions().map(|it| it.start().0.wrapping_sub(start.0));
            let to_end = region.size() as u64 - (start.0 - region.start().0);
            let to_edge = edges.filter(|&it| it != 0).fold(to_end, u64::min);
            let step = at_most(len.get(), to_edge);
            if !region.is_coherent() {
                // SAFETY: `step` bytes lie within the region, which is mapped and writable. This method
                // has the same precondition on what is discarded.
                unsafe { self.cache.maintain(op, pointer.as_ptr(), step) };
            }
            rest = Run::new(start.offset(step), len.get() - step);
        }
    }

    fn lock(&self) -> usize {
        let saved = (self.mask_interrupts)();
        while self.locked.swap(true, Ordering::Acquire) {
            while self.locked.load(Ordering::Relaxed) {
                hint::spin_loop();
            }
        }
        saved
    }

    unsafe fn unlock(&self, saved: usize) {
        self.locked.store(false, Ordering::Release);
        // SAFETY: `saved` is what `lock` returned, and so came from `mask_interrupts`.
        unsafe { (self.restore_interrupts)(saved) }
    }
}

impl LinearPlatformBuilder {
    /// The size of a page.
    pub fn page_size(mut self, bytes: usize) -> Self {
        self.0.iter_mut().for_each(|it| it.page_size = bytes);
        self
    }

    /// Memory that drivers' buffers may lie in. Call it for each bank, the busiest first.
    pub fn ram(self, region: Region) -> Self {
        self.change(|it| try_push(&mut it.ram, region))
    }

    /// Memory to allocate rings and bounce space from. It may lie inside [`ram`](Self::ram).
    ///
    /// Regions are tried in the order given, so put the one that every device reaches last. One that is
    /// mapped uncached is marked [`Region::coherent`], and serves only the requests that need that.
    ///
    /// Bounce space may fill them, and makes way for rings only while it is idle.
    /// [`BusBuilder::bounce_pages`](crate::BusBuilder::bounce_pages) caps it.
    pub fn dma_memory(self, region: Region) -> Self {
        self.change(|it| try_push(&mut it.heaps, (region, Ranges::default())))
    }

    /// Creates the platform.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] for a region that is empty, wraps, or changes the offset within a
    /// page, or for DMA memory that is given twice. [`Error::OutOfMemory`].
    ///
    /// # Safety
    ///
    /// While the platform lives, each region is mapped as it says, for reading and writing through its
    /// pointer, and nothing else uses the DMA memory. The interrupt functions do what
    /// [`LinearPlatform::builder`] says, and do not unwind.
    pub unsafe fn build(self) -> Result<LinearPlatform, Error> {
        let platform = self.0?;
        let page = platform.page_size as u64;
        Error::require(page.is_power_of_two(), "page_size", page, "a power of two")?;
        for region in platform.regions() {
            region.last()?;
            let (pointer, start) = (region.pointer().addr().get() as u64, region.start().0);
            let expected = "at the same offset within a page as its pointer";
            let is_congruent = (pointer ^ start) % page == 0;
            Error::require(is_congruent, "a region's start", start, expected)?;
        }
        for start in platform.dma_regions().map(Region::start) {
            let holders = platform.dma_regions().filter_map(|it| it.pointer_to(start));
            let (name, expected) = ("the start of DMA memory", "outside all other DMA memory");
            Error::require(holders.count() == 1, name, start.0, expected)?;
        }
        Ok(platform)
    }

    fn change(self, change: impl FnOnce(&mut LinearPlatform) -> Result<(), Error>) -> Self {
        Self(self.0.and_then(|mut it| change(&mut it).map(|()| it)))
    }
}

impl Region {
    /// The physical address of the last byte.
    fn last(&self) -> Result<u64, Error> {
        let span = self.size().checked_sub(1);
        let span = span.filter(|&span| self.pointer().addr().checked_add(span).is_some());
        let last = span.and_then(|span| self.start().0.checked_add(span as u64));
        last.ok_or(Error::InvalidArgument {
            name: "a region's size",
            value: self.size() as u64,
            expected: "at least 1, and within the address space",
        })
    }

    /// The bytes from `address` to the end, if the region holds it.
    fn rest_from(&self, address: *const u8) -> Option<Run> {
        let offset = address.addr().wrapping_sub(self.pointer().addr().get());
        let rest = self.size().checked_sub(offset)?;
        Run::new(self.start().offset(offset), rest)
    }

    fn pointer_to(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        let offset = usize::try_from(address.0.checked_sub(self.start().0)?).ok()?;
        NonNull::new(self.pointer().as_ptr().wrapping_add(offset)).filter(|_| offset < self.size())
    }

    /// `size` of its bytes, which are cached as it is.
    fn part(&self, start: PhysAddr, size: usize) -> Option<Self> {
        let mut part = Self::new(self.pointer_to(start)?, start, size);
        part.coherent = self.coherent;
        Some(part)
    }
}
