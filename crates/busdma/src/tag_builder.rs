//! Making a tag.

use alloc::boxed::Box;
use core::panic::Location;

use triomphe::Arc;

use crate::{
    base::{BusAddr, Error},
    event::Operation,
    limits::{Filter, Limits, Reach, Sizes},
    pool::LockFunction,
    support::{impl_debug, try_arc, try_box, try_place},
    tag::Tag,
};

/// The limits of a new [`Tag`]. What is left out is inherited, and no limit can be loosened: one that
/// is given twice holds both times.
#[must_use]
pub struct TagBuilder {
    parent: Tag,
    /// On the heap, so that a chain of calls moves two words. `None` if there was no room there.
    draft: Option<Box<Draft>>,
}

impl_debug!(TagBuilder: parent, draft);

struct Draft {
    /// All but the sizes.
    limits: Limits,
    stated: Sizes,
    /// The parent's reach, less every window here but the latest.
    reach: Reach,
    /// The latest window, which the filter belongs to.
    window: Option<(u64, u64)>,
    windows: u64,
    filter: Filter,
    lock: Option<Arc<LockFunction>>,
    /// A pointer, so that a program which never asks links none of it.
    set_aside: fn(&Tag) -> Result<(), Error>,
    /// The first error, which `build` returns.
    outcome: Result<(), Error>,
}

impl_debug!(Draft: limits, stated, window);

impl Tag {
    /// Starts a tag that has all the limits of `parent`, and may tighten them.
    #[doc(alias = "bus_dma_tag_create")]
    #[inline(never)]
    pub fn builder(parent: &Tag) -> TagBuilder {
        let draft = || Draft {
            limits: *parent.limits(),
            stated: Sizes::UNLIMITED,
            reach: parent.rules().reach.clone(),
            window: None,
            windows: 0,
            filter: None,
            lock: None,
            set_aside: |_| Ok(()),
            outcome: Ok(()),
        };
        let draft = try_place().ok().map(|place| Box::write(place, draft()));
        let parent = parent.clone();
        TagBuilder { parent, draft }
    }
}

impl TagBuilder {
    /// Every segment starts at a multiple of `bytes`, a power of two. Lengths are free.
    pub fn alignment(self, bytes: u64) -> Self {
        let valid = bytes.is_power_of_two();
        self.set(|it| it.limits.alignment_mask |= bytes.wrapping_sub(1))
            .require(valid, "alignment", bytes, "a power of two")
    }

    /// No segment crosses a multiple of `bytes`, a power of two. 0 sets no boundary.
    pub fn boundary(self, bytes: u64) -> Self {
        let valid = bytes == 0 || bytes.is_power_of_two();
        self.set(|it| it.limits.boundary_mask &= bytes.wrapping_sub(1))
            .require(valid, "boundary", bytes, "0 or a power of two")
    }

    /// The device cannot reach the addresses above `low`, up to and including `high`.
    /// If the two are equal there is no window.
    #[doc(alias("lowaddr", "highaddr"))]
    pub fn window(self, low: BusAddr, high: BusAddr) -> Self {
        self.try_set(|it| {
            let name = "a window's low address";
            Error::require(low <= high, name, low.0, "at most its high one")?;
            if low < high {
                it.windows += 1;
                let earlier = it.window.replace((low.0, high.0));
                earlier.map_or(Ok(()), |window| it.reach.exclude(window, &mut None))?;
            }
            Ok(())
        })
    }

    /// The device drives only this many address lines. A short way to set the [window](Self::window).
    pub fn address_bits(self, bits: u32) -> Self {
        let low = BusAddr(u64::MAX >> (64 - bits.clamp(1, 64)));
        let (this, valid) = (self.window(low, BusAddr::MAX), (1..=64).contains(&bits));
        this.require(valid, "address_bits", bits.into(), "from 1 to 64")
    }

    /// Makes exceptions to this tag's window: `reaches` is given an address in it, and says whether
    /// the device can use the rest of that page after all.
    ///
    /// The tag must have exactly one window, and one filter. For more, make a chain of tags.
    ///
    /// It must always give the same answer. It may run in an interrupt handler or inside the
    /// platform's allocator, so it must not sleep or call busdma.
    #[doc(alias("filtfunc", "bus_dma_filter_t"))]
    pub fn filter(self, reaches: impl Fn(BusAddr) -> bool + Send + Sync + 'static) -> Self {
        self.try_set(|it| {
            let is_first = it.filter.replace(try_box(reaches)?).is_none();
            Error::require(is_first, "the number of a tag's filters", 2, "at most 1")
        })
    }

    /// The most bytes in one load, and the size of [`RawMemory`](crate::raw::RawMemory).
    /// 0 sets no limit.
    #[doc(alias = "maxsize")]
    pub fn max_size(self, bytes: usize) -> Self {
        self.set(|it| tighten(&mut it.stated.max_size, bytes))
    }

    /// The most segments in one load. 0 sets no limit.
    #[doc(alias = "nsegments")]
    pub fn max_segments(self, count: usize) -> Self {
        self.set(|it| tighten(&mut it.stated.max_segments, count))
    }

    /// The most bytes in one segment.
    #[doc(alias = "maxsegsz")]
    pub fn max_segment_size(self, bytes: usize) -> Self {
        self.set(|it| tighten(&mut it.stated.max_segment_size, bytes))
            .require(bytes != 0, "max_segment_size", 0, "at least 1")
    }

    /// The driver's lock, for deferred callbacks: `with_lock` takes it, calls its argument, and
    /// releases it. It is not inherited, and futures do not need it.
    #[doc(alias("lockfunc", "bus_dma_lock_t", "busdma_lock_mutex"))]
    pub fn lock(self, with_lock: impl Fn(&mut dyn FnMut()) + Send + Sync + 'static) -> Self {
        let lock = try_box(with_lock).and_then(|lock| try_arc(lock as _));
        self.try_set(|it| lock.map(|lock| it.lock = Some(lock)))
    }

    /// Sets aside bounce space for one load now, which no other tag can use. For a tag with no `max_size`
    /// that is a load of 64 KiB.
    ///
    /// Under a [cap](crate::BusBuilder::bounce_pages) it is one aligned buffer of `max_size`, and the tag
    /// is refused unless other tags' maps keep room for their largest load, or half the cap.
    #[doc(alias = "BUS_DMA_ALLOCNOW")]
    pub fn allocate_now(self) -> Self {
        self.set(|it| it.set_aside = set_aside)
    }

    /// The device snoops the CPU's caches, even if others on its bus do not.
    #[doc(alias = "BUS_DMA_COHERENT")]
    pub fn coherent(self) -> Self {
        self.set(|it| it.limits.coherent = true)
    }

    /// The device does not snoop the CPU's caches, even if others on its bus do.
    pub fn noncoherent(self) -> Self {
        self.set(|it| it.limits.coherent = false)
    }

    /// A load that cannot stay in place fails with [`Error::WouldBounce`], so the tag's maps take no
    /// bounce space.
    pub fn never_bounce(self) -> Self {
        self.set(|it| it.limits.never_bounce = true)
    }

    /// Bounced bytes keep their offset within a page, rounded down to the alignment, so segments
    /// meet only where pages or fragments do. Page lists such as NVMe's need this.
    ///
    /// A tag whose boundary is a page or less keeps offsets too, but gives them up if a load would not fit.
    #[doc(alias = "BUS_DMA_KEEP_PG_OFFSET")]
    pub fn keep_page_offset(self) -> Self {
        self.set(|it| it.limits.keep_page_offset = true)
    }

    /// A load with too many segments is bounced into fewer, instead of failing. Its map has room for 64
    /// fragments beyond `max_segments`, or one for each 512 bytes of `max_size` if that is more.
    pub fn coalesce(self) -> Self {
        self.set(|it| it.limits.coalesce = true)
    }

    /// While a load on this tag is deferred, later ones wait behind it, even if they need no
    /// bounce space.
    pub fn strict_order(self) -> Self {
        self.set(|it| it.limits.strict_order = true)
    }

    /// Creates the tag. It allocates, so it may sleep.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] for the first bad limit, [`Error::OutOfMemory`], or with
    /// [`allocate_now`](Self::allocate_now) [`Error::PoolTooSmall`] or [`Error::WouldWait`].
    #[track_caller]
    pub fn build(mut self) -> Result<Tag, Error> {
        let bytes = size_of::<Draft>();
        let draft = self.draft.as_mut().ok_or(Error::OutOfMemory { bytes });
        self.parent.observe_creation(
            Operation::CreateTag,
            Location::caller(),
            || draft?.create(&self.parent),
            |tag, event| event.tag = tag.id(),
        )
    }

    fn set(mut self, change: impl FnOnce(&mut Draft)) -> Self {
        _ = self.draft.as_deref_mut().map(change);
        self
    }

    /// Keeps the first error for [`Self::build`], and changes nothing after it.
    fn try_set(self, change: impl FnOnce(&mut Draft) -> Result<(), Error>) -> Self {
        self.set(|it| _ = it.outcome.is_ok().then(|| it.outcome = change(it)))
    }

    fn require(self, holds: bool, name: &'static str, value: u64, is: &'static str) -> Self {
        self.try_set(|_| Error::require(holds, name, value, is))
    }
}

impl Draft {
    #[cold]
    fn create(&mut self, parent: &Tag) -> Result<Tag, Error> {
        self.outcome?;
        let valid = self.filter.is_none() || self.windows == 1;
        let name = "the number of windows on a tag with a filter";
        Error::require(valid, name, self.windows, "1")?;
        (self.reach).exclude(self.window.unwrap_or_default(), &mut self.filter)?;
        self.limits.sizes = parent.limits().sizes.combine(self.stated, usize::min);
        let limits = (&self.limits, &self.stated);
        let tag = Tag::new(parent.bus(), limits, &self.reach, Some(parent), &self.lock)?;
        (self.set_aside)(&tag).map(|()| tag)
    }
}

fn set_aside(tag: &Tag) -> Result<(), Error> {
    let (bus, rules) = (tag.bus(), tag.rules());
    let pages = (rules.worst_case.pages, rules.worst_case.buffer_pages);
    match rules.may_bounce {
        true => bus.lock().set_aside(tag.account(), pages),
        false => Ok(()),
    }
}

/// 0 sets no limit.
fn tighten(limit: &mut usize, value: usize) {
    if value != 0 {
        *limit = value.min(*limit);
    }
}
