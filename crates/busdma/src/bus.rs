//! A path from devices to memory, and the state that its tags share.

use alloc::{boxed::Box, vec::Vec};
use core::{
    cell::UnsafeCell,
    fmt,
    ops::{Deref, DerefMut, RangeInclusive},
};

use triomphe::Arc;

use crate::{
    BusAddr, Counters, Error, Tag,
    engine::{Engine, iova},
    observe::Observer,
    pool::Pool,
    port::{Iommu, Platform},
    support::{
        heap::{try_arc, try_box},
        range_tree::RangeTree,
    },
    tag::Limits,
};

type OnReady = dyn Fn(&Bus) + Send + Sync;

/// One way from devices to memory: a platform, its offset and coherence, a bounce pool, and perhaps
/// an IOMMU domain.
///
/// A port builds one for each such way, and gives drivers its tag. A clone is another handle.
#[derive(Clone)]
pub struct Bus(Arc<BusInner>);

struct BusInner {
    platform: Box<dyn Engine>,
    page_size: usize,
    cache_line: usize,
    iommu: Option<Box<dyn Iommu>>,
    observer: Option<Box<dyn Observer>>,
    on_ready: Option<Box<OnReady>>,
    shared: UnsafeCell<Shared>,
}

/// What the platform's lock protects.
pub(crate) struct Shared {
    pub(crate) pool: Pool,
    pub(crate) iovas: RangeTree,
}

// SAFETY: `shared` is only reached through a `Guard`, and the maps that it points to expect to be
// visited from any thread that holds one. The other fields are `Send` and `Sync`.
unsafe impl Send for BusInner {}
// SAFETY: as for `Send`.
unsafe impl Sync for BusInner {}

impl Bus {
    /// Starts a bus that is coherent, and on which devices use physical addresses.
    pub fn builder<P: Platform>(platform: P) -> BusBuilder {
        let platform = try_box(platform);
        BusBuilder(platform.map(|platform| Settings {
            platform,
            offset: 0,
            coherent: true,
            bounce_pages: None,
            iommu: None,
            usable: Vec::new(),
            reserved: Vec::new(),
            observer: None,
            on_ready: None,
        }))
    }

    /// The platform's page size.
    #[inline]
    pub fn page_size(&self) -> usize {
        self.0.page_size
    }

    /// The platform's cache line.
    pub fn cache_line(&self) -> usize {
        self.0.cache_line
    }

    /// The totals so far. Loads count in their own maps, so this visits every map under the
    /// platform's lock: it is for reports, not for each transfer.
    pub fn counters(&self) -> Counters {
        self.lock().pool.counters()
    }

    pub(crate) fn platform(&self) -> &(dyn Engine + 'static) {
        &*self.0.platform
    }

    #[inline]
    pub(crate) fn iommu(&self) -> Option<&dyn Iommu> {
        self.0.iommu.as_deref()
    }

    #[inline]
    pub(crate) fn observer(&self) -> Option<&dyn Observer> {
        self.0.observer.as_deref()
    }

    /// Whether a load in place concerns nobody else: there is no IOMMU and no observer.
    pub(crate) fn is_plain(&self) -> bool {
        self.0.iommu.is_none() && self.0.observer.is_none()
    }

    pub(crate) fn announce_ready(&self) {
        if let Some(on_ready) = &self.0.on_ready {
            on_ready(self);
        }
    }

    pub(crate) fn lock(&self) -> Guard<'_> {
        let saved = self.0.platform.lock();
        Guard {
            bus: &self.0,
            saved,
        }
    }
}

impl Drop for BusInner {
    fn drop(&mut self) {
        self.shared.get_mut().pool.free_arenas(&*self.platform);
    }
}

impl fmt::Debug for Bus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bus")
            .field("page_size", &self.0.page_size)
            .field("cache_line", &self.0.cache_line)
            .field("iommu", &self.0.iommu.is_some())
            .finish_non_exhaustive()
    }
}

/// The platform's lock, held.
pub(crate) struct Guard<'a> {
    bus: &'a BusInner,
    saved: usize,
}

impl Deref for Guard<'_> {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        // SAFETY: the lock is held.
        unsafe { &*self.bus.shared.get() }
    }
}

impl DerefMut for Guard<'_> {
    fn deref_mut(&mut self) -> &mut Shared {
        // SAFETY: the lock is held, by this guard alone.
        unsafe { &mut *self.bus.shared.get() }
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        // SAFETY: `Bus::lock` took the lock, and guards never leave their thread.
        unsafe { self.bus.platform.unlock(self.saved) }
    }
}

/// The settings of a new [`Bus`].
#[must_use]
pub struct BusBuilder(Result<Settings, Error>);

struct Settings {
    platform: Box<dyn Engine>,
    offset: i64,
    coherent: bool,
    bounce_pages: Option<usize>,
    iommu: Option<Box<dyn Iommu>>,
    usable: Vec<(u64, u64)>,
    reserved: Vec<(u64, u64)>,
    observer: Option<Box<dyn Observer>>,
    on_ready: Option<Box<OnReady>>,
}

impl BusBuilder {
    /// Devices find physical address `p` at bus address `p + offset`. A multiple of the page size.
    ///
    /// Memory for which that is negative is out of their reach, and is bounced. The platform must
    /// have none for which it passes 2⁶⁴.
    pub fn offset(self, offset: i64) -> Self {
        self.set(|settings| settings.offset = offset)
    }

    /// Devices do not snoop the CPU's caches, so syncs must maintain them.
    pub fn noncoherent(self) -> Self {
        self.set(|settings| settings.coherent = false)
    }

    /// A hard cap on the bounce pool.
    ///
    /// The pool grows as maps that may bounce are created, to what they could use at once. With
    /// no cap it stops at 4 MiB in each tag's reach, or at one whole load if that is more.
    pub fn bounce_pages(self, pages: usize) -> Self {
        self.set(|settings| settings.bounce_pages = Some(pages))
    }

    /// Devices sit behind `iommu`, which can map the addresses in `usable`. The first page of the
    /// address space is never used.
    pub fn iommu(
        self,
        iommu: impl Iommu,
        usable: impl IntoIterator<Item = RangeInclusive<BusAddr>>,
    ) -> Self {
        self.try_set(|settings| {
            settings.iommu = Some(try_box(iommu)?);
            let mut usable = usable.into_iter();
            usable.try_for_each(|range| iova::push_range(&mut settings.usable, range))
        })
    }

    /// Keeps the IOMMU's mappings out of `range`, such as an interrupt controller's window.
    pub fn reserve(self, range: RangeInclusive<BusAddr>) -> Self {
        self.try_set(|settings| iova::push_range(&mut settings.reserved, range))
    }

    /// Tells `observer` of every call on the bus.
    pub fn observer(self, observer: impl Observer) -> Self {
        self.try_set(|settings| try_box(observer).map(|it| settings.observer = Some(it)))
    }

    /// Calls `schedule` whenever a deferred callback has become ready, perhaps from an interrupt
    /// handler and with a driver's lock held. It should have a thread call [`Bus::run_deferred`].
    pub fn on_ready(self, schedule: impl Fn(&Bus) + Send + Sync + 'static) -> Self {
        self.try_set(|settings| try_box(schedule).map(|it| settings.on_ready = Some(it)))
    }

    /// Creates the bus, and returns its tag, which has no limits. [`Tag::bus`] leads back to the bus.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] if the platform's sizes or the offset are impossible, or
    /// [`Error::OutOfMemory`].
    pub fn build(self) -> Result<Tag, Error> {
        let settings = self.0?;
        let page_size = settings.platform.page_size();
        let cache_line = settings.platform.cache_line();
        let (page, line, offset) = (page_size as u64, cache_line as u64, settings.offset as u64);
        let translated = settings.iommu.is_some();
        let valid = page.is_power_of_two() && (64..=1 << 24).contains(&page);
        Error::require(valid, "page_size", page, "a power of two from 64 to 16 MiB")?;
        let valid = line.is_power_of_two() && line <= page;
        Error::require(valid, "cache_line", line, "a power of two, up to a page")?;
        let valid = offset % page == 0 && (offset == 0 || !translated);
        Error::require(
            valid,
            "offset",
            offset,
            "whole pages, and 0 behind an IOMMU",
        )?;

        let bus = try_arc(BusInner {
            platform: settings.platform,
            page_size,
            cache_line,
            iommu: settings.iommu,
            observer: settings.observer,
            on_ready: settings.on_ready,
            shared: UnsafeCell::new(Shared {
                pool: Pool::new(settings.bounce_pages),
                iovas: iova::domain(settings.usable, &settings.reserved, page)?,
            }),
        })?;
        Tag::root(Bus(bus), Limits::unrestricted(offset, settings.coherent))
    }

    fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        if let Ok(settings) = &mut self.0 {
            change(settings);
        }
        self
    }

    #[cfg(feature = "kthread")]
    pub(crate) fn fail(self, error: Error) -> Self {
        self.try_set(|_| Err(error))
    }

    fn try_set(self, change: impl FnOnce(&mut Settings) -> Result<(), Error>) -> Self {
        Self(self.0.and_then(|mut it| change(&mut it).map(|()| it)))
    }
}

impl fmt::Debug for BusBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BusBuilder").finish_non_exhaustive()
    }
}
