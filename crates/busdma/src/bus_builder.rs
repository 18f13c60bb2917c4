//! Making a bus, and its first tag.

use alloc::{boxed::Box, vec::Vec};
use core::ops::RangeInclusive;

use triomphe::Arc;

use crate::{
    base::{BusAddr, Error},
    bus::{Bus, BusInner, OnReady},
    counters::Census,
    event::Listener,
    iova::Domain,
    limits::{Limits, Reach, Sizes},
    machine::Machine,
    observe::Observer,
    pool::Pool,
    port::{Iommu, Platform, Ranges},
    shared_memory::SharedMemory,
    support::{impl_debug, try_arc, try_box, try_push},
    tag::Tag,
    translation::{Translation, Translator},
};

/// The settings of a new [`Bus`].
#[must_use]
pub struct BusBuilder {
    /// The platform, or the first error, which `build` returns.
    platform: Result<Box<dyn Platform>, Error>,
    offset: i64,
    coherent: bool,
    bounce_pages: Option<usize>,
    shared: Option<Box<dyn SharedMemory>>,
    iommu: Option<Arc<Box<dyn Iommu>>>,
    /// A pointer, so that a kernel with no IOMMU links none of its code.
    translator: MakeTranslator,
    usable: Vec<Addresses>,
    reserved: Vec<Addresses>,
    listener: Option<Box<dyn Listener>>,
    on_ready: Option<Box<OnReady>>,
}

impl_debug!(BusBuilder: offset, coherent);

type Addresses = RangeInclusive<BusAddr>;
type MakeTranslator = fn(&BusBuilder, usize) -> Result<Option<Box<dyn Translator>>, Error>;

impl Bus {
    /// Starts a bus that is coherent, and on which devices use physical addresses.
    pub fn builder<P: Platform>(platform: P) -> BusBuilder {
        BusBuilder {
            platform: try_box(platform).map(|it| it as _),
            offset: 0,
            coherent: true,
            bounce_pages: None,
            shared: None,
            iommu: None,
            translator: |_, _| Ok(None),
            usable: Vec::new(),
            reserved: Vec::new(),
            listener: None,
            on_ready: None,
        }
    }
}

impl BusBuilder {
    /// Devices find physical address `p` at bus address `p + offset`. A multiple of the page size.
    ///
    /// Memory for which that is negative is out of their reach, and is bounced. A load of memory for
    /// which it passes 2⁶⁴ is bounced too if its tag ever bounces, and otherwise fails.
    pub fn offset(mut self, offset: i64) -> Self {
        self.offset = offset;
        self
    }

    /// Devices do not snoop the CPU's caches, so syncs must maintain them.
    pub fn noncoherent(mut self) -> Self {
        self.coherent = false;
        self
    }

    /// The machine is a confidential guest, whose devices reach only the memory that it shares with its
    /// host. [`Platform::allocate`] must give such memory, and is asked only for whole pages.
    ///
    /// Every load bounces, unless its bytes lie in DMA memory of this bus. All that `allocate` gives is
    /// cleared, so the only bytes that the host sees are those of loaded buffers.
    pub fn confidential(self) -> Self {
        self.try_set(|this| try_box(Ranges::default()).map(|it| this.shared = Some(it)))
    }

    /// A hard cap on the bounce pool, for each reach that tags have. It may be above or below the default.
    ///
    /// The pool grows as maps that may bounce are created, to what they could all use at once. With no
    /// cap it stops at 32 MiB for each reach, or at 16 MiB beyond the largest load if that is more.
    pub fn bounce_pages(mut self, pages: usize) -> Self {
        self.bounce_pages = Some(pages);
        self
    }

    /// Devices sit behind `iommu`, which can map the addresses in `usable`. The first page of the
    /// address space is never used.
    pub fn iommu(self, iommu: impl Iommu, usable: impl IntoIterator<Item = Addresses>) -> Self {
        self.try_set(|this| {
            this.iommu = Some(try_arc(try_box(iommu)? as _)?);
            this.translator = Self::translation;
            (usable.into_iter()).try_for_each(|range| try_push(&mut this.usable, range))
        })
    }

    /// Keeps the IOMMU's mappings out of `range`, such as an interrupt controller's window.
    pub fn reserve(self, range: RangeInclusive<BusAddr>) -> Self {
        self.try_set(|this| try_push(&mut this.reserved, range))
    }

    /// Tells `observer` of every call on the bus.
    pub fn observer(self, observer: impl Observer) -> Self {
        self.try_set(|this| try_box(observer).map(|it| this.listener = Some(it)))
    }

    /// Calls `schedule` whenever [`Bus::run_deferred`] has work to do, perhaps from an interrupt handler
    /// and with a driver's lock held. It should have a thread make that call.
    pub fn on_ready(self, schedule: impl Fn(&Bus) + Send + Sync + 'static) -> Self {
        self.try_set(|this| try_box(schedule).map(|it| this.on_ready = Some(it)))
    }

    /// Creates the bus, and returns its tag, which has no limits. [`Tag::bus`] leads back to the bus.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] if the platform's sizes or the offset are impossible, or
    /// [`Error::OutOfMemory`].
    pub fn build(self) -> Result<Tag, Error> {
        let platform = self.platform.as_ref().map_err(|error| *error)?;
        let (page_size, cache_line) = (platform.page_size(), platform.cache_line());
        let (page, line, offset) = (page_size as u64, cache_line as u64, self.offset as u64);
        let valid = page.is_power_of_two() && (64..=1 << 24).contains(&page);
        Error::require(valid, "page_size", page, "a power of two from 64 to 16 MiB")?;
        let valid = line.is_power_of_two() && line <= page;
        Error::require(valid, "cache_line", line, "a power of two, up to a page")?;
        let valid = offset % page == 0 && (offset == 0 || self.iommu.is_none());
        let expected = "whole pages, and 0 behind an IOMMU";
        Error::require(valid, "offset", offset, expected)?;

        let translator = (self.translator)(&self, page_size)?;
        let machine = Machine {
            platform: self.platform?,
            iommu: self.iommu,
            shared: self.shared,
        };
        let bus = Bus(try_arc(BusInner {
            pool: Pool::new(machine, page_size, self.bounce_pages),
            translator,
            listener: self.listener,
            on_ready: self.on_ready,
            census: Census::default(),
            cache_line,
        })?);
        let limits = Limits::unrestricted(page_size, cache_line, self.coherent);
        let reach = Reach::whole_bus(self.offset, page_size);
        Tag::new(&bus, (&limits, &Sizes::UNLIMITED), &reach, None, &None)
    }

    fn translation(&self, page_size: usize) -> Result<Option<Box<dyn Translator>>, Error> {
        let domain = Domain::new(&self.usable, &self.reserved, page_size)?;
        let translation = self.iommu.clone().map(|iommu| Translation {
            iommu,
            domain,
            failed_unmaps: 0.into(),
        });
        translation.map(|it| Ok(try_box(it)? as _)).transpose()
    }

    /// Keeps the first error for [`Self::build`].
    pub(crate) fn try_set(mut self, change: impl FnOnce(&mut Self) -> Result<(), Error>) -> Self {
        if let Err(error) = change(&mut self) {
            self.platform = self.platform.and(Err(error));
        }
        self
    }
}
