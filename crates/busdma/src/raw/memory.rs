//! Memory that is allocated for a device.

use core::{mem::ManuallyDrop, ops::RangeBounds, panic::Location, ptr::NonNull};

use crate::{
    base::{Direction, Error, Segment},
    event::Operation,
    limits::Limits,
    map::{MapState, RawMap},
    plan::Rules,
    port::{self, CacheOp, Caching, MemoryRequest, Region, Run},
    source::Fragment,
    support::{OnDrop, within},
    tag::Tag,
};

/// The map of DMA memory starts with room for no more segments than this.
const MOST_SEGMENTS: usize = 4097;
/// The name of the argument in errors.
const SIZE: &str = "the size of DMA memory";

/// How to allocate DMA memory. The default may sleep, is cached as usual, and is not cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct MemoryOptions {
    caching: Caching,
    zeroed: bool,
    no_wait: bool,
    self_ordered: bool,
    stated_sizes: bool,
    size: Option<usize>,
    /// The bytes to allocate at least, even if that is more than the tag lets one load have.
    pub(crate) at_least: usize,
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

    /// Takes `max_size`, `max_segments` and `max_segment_size` as the tag itself states them, even if
    /// a parent's are less, for the allocation and for the memory's own loads. C drivers rely on that,
    /// because FreeBSD does not pass those limits down.
    pub fn stated_sizes(mut self) -> Self {
        self.stated_sizes = true;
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
    /// Whether it fits only the sizes that its tag has stated, and not those that it inherits.
    needs_stated_sizes: bool,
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
            |memory, event| event.map = Some(memory.map()),
        )
    }

    fn allocate(tag: &Tag, options: MemoryOptions) -> Result<Self, Error> {
        let (bus, rules, inherited) = (tag.bus(), tag.rules(), tag.limits());
        let stated = options.stated_sizes.then(|| stated_limits(tag));
        let widest = stated.as_ref().unwrap_or(inherited);
        let loadable = options.size.unwrap_or(widest.sizes.max_size);
        let size = loadable.max(options.at_least);
        Error::require(size != 0, SIZE, 0, "at least 1")?;
        // An IOMMU, or a confidential guest's host, sees whole pages, so nothing else may live in them.
        let shows_pages = rules.is_translated || bus.machine().shared.is_some();
        let granule = match shows_pages {
            true => bus.page_size(),
            false => bus.cache_line(),
        };
        let padded = size.checked_next_multiple_of(granule);
        let padded = padded.filter(|&padded| isize::try_from(padded).is_ok());
        let segments = segments_for(inherited, loadable);
        let needs_stated_sizes = options.stated_sizes && segments.is_err();
        let segments = segments.or_else(|_| segments_for(widest, loadable));
        let padded = padded.ok_or(match segments {
            Err(too_long @ Error::TooLong { .. }) => too_long,
            _ => Error::OutOfMemory { bytes: size },
        })?;

        let map = RawMap::create(tag, segments?.min(MOST_SEGMENTS), true)?;
        let mut request = rules.request(padded, granule, options.caching);
        request.may_sleep = !options.no_wait;
        let region = match ask_the_platform(tag, &request) {
            Ok(region) => region,
            Err(error) => return Err(map.discard(error)),
        };
        let is_cleared = options.zeroed || bus.machine().shared.is_some();
        let cleared_from = if is_cleared { 0 } else { size };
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
            needs_stated_sizes,
        })
    }

    /// Whether the memory is more than the tag's parents allow in one load, and has been allocated only
    /// because of [`MemoryOptions::stated_sizes`].
    pub fn exceeds_parent(&self) -> bool {
        self.needs_stated_sizes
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
        let caller = (Location::caller(), None);
        let (tag, own) = (self.map.tag(), self.map.tag().rules());
        let widen = || Rules::new(&stated_limits(tag), &own.reach, own.machine);
        let stated = self.needs_stated_sizes.then(widen);
        // SAFETY: the caller has the map to itself, and counts the range's cache lines as loaded. The
        // memory is freed only after its unload.
        unsafe {
            let mut source = Fragment::new(start, range.len()).with_own_lines();
            let terms = (stated.as_ref().unwrap_or(own), self.region.is_coherent());
            (self.map).load_for(caller, &mut source, direction, Some(terms))?;
        }
        Ok(self.map.segments())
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
            // SAFETY: `self` gives exclusive use of the map, and by the precondition the device has finished.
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
        // SAFETY: neither field is used again, the map is not loaded, and the region came from this platform.
        unsafe {
            ManuallyDrop::drop(&mut self.map);
            let region = ManuallyDrop::take(&mut self.region);
            (tag.bus().machine().shared.as_ref()).inspect(|it| it.remove(tag.platform(), &region));
            tag.platform().free(region);
        }
        tag.bus().lock().regrow();
    }
}

/// The tag's limits, with the sizes that it has stated in place of those that it inherits.
fn stated_limits(tag: &Tag) -> Limits {
    let mut limits = *tag.limits();
    let choose = |inherited, stated| match stated {
        usize::MAX => inherited,
        _ => stated,
    };
    limits.sizes = limits.sizes.combine(tag.stated_sizes(), choose);
    limits
}

/// The segments that `len` bytes of DMA memory are cut into.
fn segments_for(limits: &Limits, len: usize) -> Result<usize, Error> {
    let max = limits.sizes.max_size;
    if len > max {
        return Err(Error::TooLong { len, max });
    }
    let segments = limits.contiguous_segments(len);
    let fits = segments.is_some_and(|it| it <= limits.sizes.max_segments);
    let expected = "small enough for the tag's segments";
    Error::require(fits, SIZE, len as u64, expected).map(|()| segments.unwrap_or(0))
}

/// Idle bounce memory gives way if it must, and then grows back into whatever is left.
fn ask_the_platform(tag: &Tag, request: &MemoryRequest<'_>) -> Result<Region, Error> {
    let platform = tag.platform();
    let region = port::allocate(platform, request).or_else(|_| {
        let pool = tag.bus().lock();
        pool.trim(None);
        let _into_what_is_left = OnDrop(|| pool.regrow());
        pool.unlocked(|| port::allocate(platform, request))
    })?;
    if let Some(shared) = &tag.bus().machine().shared
        && let Err(error) = shared.add(platform, &region, request.size())
    {
        // SAFETY: it has just come from this platform, and nothing has seen it.
        unsafe { platform.free(region) };
        return Err(error);
    }
    Ok(region)
}
