//! A ready-made platform for a kernel that maps its memory linearly.

use alloc::vec::Vec;
use core::{
    cell::UnsafeCell,
    fmt, hint,
    ptr::NonNull,
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use super::{Cache, CacheOp, Caching, MemoryRequest, Platform, Region, Run};
use crate::{
    Error, PhysAddr,
    support::{
        at_most,
        claim::LockedRanges,
        heap::try_push,
        range_tree::{Node, RangeTree},
    },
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
    heaps: Vec<Heap>,
    locked: AtomicBool,
}

/// A region that DMA memory comes from.
struct Heap {
    region: Region,
    /// Under the platform's lock.
    taken: UnsafeCell<RangeTree>,
}

// SAFETY: `taken` is only reached under the platform's lock.
unsafe impl Sync for Heap {}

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

    /// DMA memory comes first: RAM may hold a cached alias of it.
    fn regions(&self) -> impl Iterator<Item = &Region> {
        self.heaps.iter().map(|heap| &heap.region).chain(&self.ram)
    }

    /// The region that holds `address`, and the CPU's pointer to that byte.
    fn find(&self, address: PhysAddr) -> Option<(&Region, NonNull<u8>)> {
        self.regions()
            .find_map(|region| Some((region, region.pointer_to(address)?)))
    }

    fn take(&self, heap: &Heap, request: &MemoryRequest<'_>) -> Result<Option<Region>, Error> {
        let place = |first, last| Some(request.place(PhysAddr(first)..=PhysAddr(last))?.0);
        let bounds = heap.region.start().0..=heap.region.last()?;
        let start = (self, heap).claim(request.shape, bounds, Node::spare()?, place);
        let start = start.ok().map(PhysAddr);
        Ok(start.and_then(|start| {
            let region = Region::new(heap.region.pointer_to(start)?, start, request.size());
            Some(match heap.region.is_coherent() {
                true => region.coherent(),
                false => region,
            })
        }))
    }
}

impl LockedRanges for (&LinearPlatform, &Heap) {
    fn with<T>(&self, work: impl FnOnce(&mut RangeTree) -> T) -> T {
        let (platform, heap) = *self;
        let saved = platform.lock();
        // SAFETY: the lock is held from just above to just below.
        unsafe {
            let result = work(&mut *heap.taken.get());
            platform.unlock(saved);
            result
        }
    }
}

// SAFETY: `build` was promised that the regions and the interrupt functions are what they say.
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
        in_ram.or_else(|| {
            self.heaps
                .iter()
                .find_map(|it| it.region.rest_from(address))
        })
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
        let heaps =
            |uncached| (self.heaps.iter()).filter(move |it| it.region.is_coherent() == uncached);
        for heap in heaps(true).filter(|_| prefers_uncached).chain(heaps(false)) {
            if let Some(region) = self.take(heap, request)? {
                return Ok(region);
            }
        }
        let bytes = request.size();
        Err(Error::OutOfMemory { bytes })
    }

    unsafe fn free(&self, region: Region) {
        let start = region.start();
        let mut heaps = self.heaps.iter();
        if let Some(heap) = heaps.find(|heap| heap.region.pointer_to(start).is_some()) {
            drop((self, heap).with(|taken| taken.remove(start.0)));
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
            let step = at_most(
                len.get(),
                edges.filter(|&it| it != 0).fold(to_end, u64::min),
            );
            if !region.is_coherent() {
                // SAFETY: the region is mapped, and the caller answers for what is discarded.
                unsafe { self.cache.maintain(op, pointer.as_ptr(), step) };
            }
            rest = Run::new(start.offset(step), len.get() - step);
        }
    }

    fn lock(&self) -> usize {
        let saved = (self.mask_interrupts)();
        while self.locked.swap(true, Acquire) {
            while self.locked.load(Relaxed) {
                hint::spin_loop();
            }
        }
        saved
    }

    unsafe fn unlock(&self, saved: usize) {
        self.locked.store(false, Release);
        // SAFETY: `saved` came from `mask_interrupts`, by the caller's promise.
        unsafe { (self.restore_interrupts)(saved) }
    }
}

impl fmt::Debug for LinearPlatform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LinearPlatform")
            .field("page_size", &self.page_size)
            .field("cache", &self.cache)
            .field("ram", &self.ram)
            .finish_non_exhaustive()
    }
}

impl LinearPlatformBuilder {
    /// The size of a page.
    pub fn page_size(self, bytes: usize) -> Self {
        Self(self.0.map(|it| LinearPlatform {
            page_size: bytes,
            ..it
        }))
    }

    /// Memory that drivers' buffers may lie in. Call it for each bank, the busiest first.
    pub fn ram(self, region: Region) -> Self {
        Self(
            self.0
                .and_then(|mut it| try_push(&mut it.ram, region).map(|()| it)),
        )
    }

    /// Memory to allocate rings and bounce space from. It may lie inside [`ram`](Self::ram).
    ///
    /// Regions are tried in the order given, so put the one that every device reaches last. One that is
    /// mapped uncached is marked [`Region::coherent`], and serves only the requests that need that.
    ///
    /// Bounce space may fill them, and makes way for rings only while it is idle.
    /// [`BusBuilder::bounce_pages`](crate::BusBuilder::bounce_pages) caps it.
    pub fn dma_memory(self, region: Region) -> Self {
        Self(self.0.and_then(|mut platform| {
            let taken = UnsafeCell::default();
            try_push(&mut platform.heaps, Heap { region, taken }).map(|()| platform)
        }))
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
            Error::require(
                (pointer ^ start) % page == 0,
                "a region's start",
                start,
                expected,
            )?;
        }
        for Heap { region, .. } in &platform.heaps {
            let holders =
                (platform.heaps.iter()).filter_map(|it| it.region.pointer_to(region.start()));
            let (name, expected) = ("the start of DMA memory", "outside all other DMA memory");
            Error::require(holders.count() == 1, name, region.start().0, expected)?;
        }
        Ok(platform)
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

    #[inline]
    fn rest_from(&self, address: *const u8) -> Option<Run> {
        let offset = address.addr().wrapping_sub(self.pointer().addr().get());
        Run::new(
            self.start().offset(offset),
            self.size().checked_sub(offset)?,
        )
    }

    fn pointer_to(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        let offset = usize::try_from(address.0.checked_sub(self.start().0)?).ok()?;
        NonNull::new(self.pointer().as_ptr().wrapping_add(offset)).filter(|_| offset < self.size())
    }
}
