//! Memory that is allocated for a device.

use core::{cell::Cell, mem::ManuallyDrop, ops::RangeBounds, panic::Location, ptr::NonNull};

use super::{MapState, RawMap};
use crate::{
    Direction, Error, Segment, Tag,
    engine::Terms,
    map::{Request, Sole},
    observe::Operation,
    port::{CacheOp, Caching, Region, Run},
    source::Fragment,
    support::within,
};

/// How to allocate DMA memory. The default may sleep, is cached as usual, and is not cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct MemoryOptions {
    caching: Caching,
    zeroed: bool,
    no_wait: bool,
    self_ordered: bool,
    size: Option<usize>,
    at_least: usize,
}

impl MemoryOptions {
    /// The default.
    #[doc(alias = "BUS_DMA_WAITOK")]
    pub fn new() -> Self {
        Self::default()
    }

    /// How the CPU should cache the memory.
    pub fn caching(self, caching: Caching) -> Self {
        Self { caching, ..self }
    }

    /// Fills the memory with zeros.
    #[doc(alias = "BUS_DMA_ZERO")]
    pub fn zeroed(mut self) -> Self {
        self.zeroed = true;
        self
    }

    /// Fails, where it would otherwise sleep until memory is free.
    #[doc(alias = "BUS_DMA_NOWAIT")]
    pub fn no_wait(mut self) -> Self {
        self.no_wait = true;
        self
    }

    /// Says that the memory's user orders its accesses by other means than the manual page's syncs,
    /// as [`Memory`](crate::Memory) and `virtio-drivers` do. A strict checker then asks no more of it
    /// than an ordinary one. Nothing else changes.
    pub fn self_ordered(mut self) -> Self {
        self.self_ordered = true;
        self
    }

    /// Allocates `bytes`, instead of the tag's whole `max_size`.
    pub fn size(mut self, bytes: usize) -> Self {
        self.size = Some(bytes);
        self
    }

    /// Allocates no fewer than `bytes`, even if that is more than the tag lets one load have.
    pub fn at_least(mut self, bytes: usize) -> Self {
        self.at_least = bytes;
        self
    }
}

/// Contiguous memory that meets every limit of a tag, so that it never bounces, with a map of its own.
///
/// Dropping it while it is loaded leaks it, because the device may still be using it.
#[derive(Debug)]
pub struct RawMemory {
    map: ManuallyDrop<RawMap>,
    region: ManuallyDrop<Region>,
    size: usize,
}

impl RawMemory {
    /// Allocates the tag's `max_size`, or the size in `options`.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`]; or [`Error::InvalidArgument`] or [`Error::TooLong`] if no memory of
    /// that size could be loaded under the tag.
    #[doc(alias = "bus_dmamem_alloc")]
    #[track_caller]
    pub fn new(tag: &Tag, options: MemoryOptions) -> Result<Self, Error> {
        tag.observe_creation(
            Operation::Allocate {
                may_sleep: !options.no_wait,
                self_ordered: options.self_ordered,
            },
            Location::caller(),
            || Self::allocate(tag, options),
            |memory, call| call.map = Some(memory.map()),
        )
    }

    fn allocate(tag: &Tag, options: MemoryOptions) -> Result<Self, Error> {
        let (bus, max) = (tag.bus(), tag.max_size());
        let loadable = options.size.unwrap_or(max);
        if loadable > max {
            return Err(Error::TooLong { len: loadable, max });
        }
        let size = loadable.max(options.at_least);
        let name = "the size of DMA memory";
        Error::require(size != 0, name, 0, "at least 1")?;
        // An IOMMU shows the device whole pages, so nothing else may live in them.
        let translator = bus.backend().translator.as_ref();
        let granule = translator.map_or(bus.cache_line(), |_| bus.page_size());
        let padded = size.checked_next_multiple_of(granule);
        let padded = padded.filter(|&padded| isize::try_from(padded).is_ok());
        let padded = padded.ok_or(Error::OutOfMemory { bytes: size })?;
        let segments = tag.limits().contiguous_segments(loadable);
        let fits = segments != usize::MAX && segments <= tag.max_segments();
        Error::require(
            fits,
            name,
            loadable as u64,
            "small enough for the tag's segments",
        )?;

        // The memory is asked for first, so that an absurd size fails before any books are sized by it.
        let region = Self::ask_the_platform(tag, padded, granule, options)?;
        let map = match RawMap::for_memory(tag, segments) {
            Ok(map) => map,
            Err(error) => {
                // SAFETY: it has just come from this platform, and nothing has seen it.
                unsafe { tag.platform().free(region) };
                return Err(error);
            }
        };
        let cleared_from = if options.zeroed { 0 } else { size };
        // SAFETY: the region is ours, and at least `padded` long. Dirty lines left by its last user
        // must not land on what the device writes later.
        unsafe {
            (region.pointer().add(cleared_from)).write_bytes(0, padded - cleared_from);
            let cached = !tag.is_coherent() && !region.is_coherent();
            if let Some(run) = Run::new(region.start(), padded).filter(|_| cached) {
                tag.platform().maintain(CacheOp::CleanAndInvalidate, run);
            }
        }
        Ok(Self {
            map: ManuallyDrop::new(map),
            region: ManuallyDrop::new(region),
            size,
        })
    }

    /// Bounce memory that is idle makes way, if it must.
    fn ask_the_platform(
        tag: &Tag,
        size: usize,
        granule: usize,
        options: MemoryOptions,
    ) -> Result<Region, Error> {
        let mut request = tag.rules().request(size, granule, options.caching);
        request.may_sleep = !options.no_wait;
        request.submit(tag.platform()).or_else(|error| {
            let region = Cell::new(None);
            let mut attempt = || {
                request
                    .submit(tag.platform())
                    .map(|it| region.set(Some(it)))
                    .is_ok()
            };
            let mut undo = || {
                if let Some(region) = region.take() {
                    // SAFETY: it has just come from this platform, and nothing has seen it.
                    unsafe { tag.platform().free(region) };
                }
            };
            tag.rules()
                .pool()
                .make_room(request.may_sleep, &mut attempt, &mut undo);
            region.take().ok_or(error)
        })
    }

    /// Where the CPU finds the memory. It is aligned to a cache line at least.
    pub fn pointer(&self) -> NonNull<u8> {
        self.region.pointer()
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Whether each side sees the other's writes with no cache maintenance.
    pub fn is_coherent(&self) -> bool {
        self.region.is_coherent() || self.map.tag().is_coherent()
    }

    /// The memory's map, for syncs and the unload.
    pub fn map(&self) -> &RawMap {
        &self.map
    }

    /// Loads a range of the memory into its map, and returns the segments. It does no sync.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`], [`Error::AlreadyLoaded`], the IOMMU's, or those of [`RawMap::load`] for
    /// a range that does not start aligned.
    ///
    /// # Safety
    ///
    /// The caller has [exclusive use](super#one-user-at-a-time) of the map. If the memory is not
    /// coherent, the cache lines that `range` touches count as loaded.
    #[track_caller]
    pub unsafe fn load(
        &self,
        range: impl RangeBounds<usize>,
        direction: Direction,
    ) -> Result<&[Segment], Error> {
        let range = within(range, self.size)?;
        let start = self.pointer().as_ptr().wrapping_add(range.start);
        let mut terms = Terms::of(direction) | Terms::OWN_LINES;
        terms.set(Terms::COHERENT, self.region.is_coherent());
        let mut source = Fragment::new(start, range.len());
        // SAFETY: the caller's promise, and the memory is freed only after its unload.
        let loaded =
            unsafe { (self.map).load_on(&mut source, Request::new(terms, Location::caller())) };
        loaded.map(|_| self.map.segments())
    }

    /// For a drop, which has no line. The device has finished with the memory.
    pub(crate) fn unload_quietly(&mut self) {
        Sole::of(&mut self.map).unload(None);
    }

    /// Unloads the memory if it is loaded, and frees it.
    ///
    /// # Safety
    ///
    /// The device has finished with the memory.
    #[doc(alias = "bus_dmamem_free")]
    #[track_caller]
    pub unsafe fn free(self) {
        if self.map.state() != MapState::Unloaded {
            // SAFETY: the caller's promise, and we own the map.
            unsafe { self.map.unload() };
        }
    }
}

impl Drop for RawMemory {
    fn drop(&mut self) {
        if self.map.state() == MapState::Loaded {
            return;
        }
        let tag = self.map.tag().clone();
        // SAFETY: neither field is used again, and the region came from this platform.
        unsafe {
            ManuallyDrop::drop(&mut self.map);
            tag.platform().free(ManuallyDrop::take(&mut self.region));
        }
    }
}
