//! Making a bus, and its first tag.

use alloc::boxed::Box;
use core::{fmt, ops::RangeInclusive};

use triomphe::Arc;

use super::{Bus, BusInner, OnReady};
use crate::{
    BusAddr, Error, Tag,
    counters::Census,
    engine::{Backend, Engine, Listener, Translation, Translator},
    iova::{Domain, Ranges},
    limits::{Limits, Reach},
    observe::Observer,
    port::{Iommu, Platform},
    support::heap::{try_arc, try_box},
};

/// Makes a translator, given the usable and the reserved addresses, and the page size.
type Translate =
    dyn FnOnce(&Ranges, &Ranges, usize) -> Result<Box<dyn Translator>, Error> + Send + Sync;

/// The settings of a new [`Bus`].
#[must_use]
pub struct BusBuilder(Result<Settings, Error>);

struct Settings {
    platform: Box<dyn Engine>,
    offset: i64,
    coherent: bool,
    bounce_pages: Option<usize>,
    iommu: Option<Box<Translate>>,
    usable: Ranges,
    reserved: Ranges,
    observer: Option<Arc<Box<dyn Observer>>>,
    listener: Option<Listener>,
    on_ready: Option<Box<OnReady>>,
}

impl BusBuilder {
    pub(super) fn new<P: Platform>(platform: P) -> Self {
        Self(try_box(platform).map(|platform| Settings {
            platform,
            offset: 0,
            coherent: true,
            bounce_pages: None,
            iommu: None,
            usable: Ranges::default(),
            reserved: Ranges::default(),
            observer: None,
            listener: None,
            on_ready: None,
        }))
    }

    /// Devices find physical address `p` at bus address `p + offset`. A multiple of the page size.
    ///
    /// Memory for which that is negative is out of their reach, and is bounced. A load of memory for
    /// which it passes 2⁶⁴ is bounced if its tag has a window, and otherwise fails as unmapped.
    pub fn offset(self, offset: i64) -> Self {
        self.set(|settings| settings.offset = offset)
    }

    /// Devices do not snoop the CPU's caches, so syncs must maintain them.
    pub fn noncoherent(self) -> Self {
        self.set(|settings| settings.coherent = false)
    }

    /// A hard cap on the whole bounce pool, which may be above or below the default.
    ///
    /// The pool grows as maps that may bounce are created, to what they could all use at once. With
    /// no cap it stops at 32 MiB for each reach that tags have, or at one whole load if that is more.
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
            settings.iommu = Some(try_box(|usable: &Ranges, reserved: &Ranges, page_size| {
                let domain = Domain::new(usable, reserved, page_size)?;
                Ok(try_box(Translation::new(iommu, domain, page_size))? as _)
            })?);
            let mut usable = usable.into_iter();
            usable.try_for_each(|range| settings.usable.push(range))
        })
    }

    /// Keeps the IOMMU's mappings out of `range`, such as an interrupt controller's window.
    pub fn reserve(self, range: RangeInclusive<BusAddr>) -> Self {
        self.try_set(|settings| settings.reserved.push(range))
    }

    /// Tells `observer` of every call on the bus.
    pub fn observer(self, observer: impl Observer) -> Self {
        self.try_set(|settings| {
            let observer = try_arc(try_box(observer)? as Box<dyn Observer>)?;
            settings.observer = Some(observer.clone());
            settings.listener = Some(Listener::new(try_box(move |decision: &_| {
                observer.decided(decision)
            })?));
            Ok(())
        })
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

        let mut backend = Backend::new(settings.platform, settings.offset, settings.bounce_pages);
        let translator = settings
            .iommu
            .map(|it| it(&settings.usable, &settings.reserved, page_size));
        (backend.translator, backend.listener) = (translator.transpose()?, settings.listener);
        let bus = Bus(try_arc(BusInner {
            backend,
            page_size,
            cache_line,
            observer: settings.observer,
            census: Census::default(),
        })?);
        settings
            .on_ready
            .map_or(Ok(()), |it| bus.announce_with(it))?;
        let limits = Limits::unrestricted(page_size, cache_line, settings.coherent);
        Tag::root(
            bus,
            limits,
            Reach::up_to(u64::MAX, settings.offset, page_size),
        )
    }

    fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        if let Ok(settings) = &mut self.0 {
            change(settings);
        }
        self
    }

    #[cfg(feature = "kthread")]
    pub(super) fn fail(self, error: Error) -> Self {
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
