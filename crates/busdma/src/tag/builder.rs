//! Making a tag.

use alloc::boxed::Box;
use core::{fmt, panic::Location};

use triomphe::Arc;

use super::Tag;
use crate::{
    BusAddr, Error,
    limits::{Filter, Limits, Window},
    observe::Operation,
    pool::LockFunction,
    support::heap::{try_arc, try_box},
};

/// The limits of a new [`Tag`]. What is left out is inherited, and nothing can be loosened.
#[must_use]
pub struct TagBuilder {
    parent: Tag,
    limits: Limits,
    window: (BusAddr, BusAddr),
    filter: Option<Box<Filter>>,
    lock: Option<Arc<LockFunction>>,
    /// A function, so that a program which never asks links none of it.
    reserve: fn(&Tag) -> Result<(), Error>,
    first_error: Option<Error>,
}

impl TagBuilder {
    pub(super) fn new(parent: &Tag) -> Self {
        Self {
            parent: parent.clone(),
            limits: *parent.limits(),
            window: (BusAddr::MAX, BusAddr::MAX),
            filter: None,
            lock: None,
            reserve: |_| Ok(()),
            first_error: None,
        }
    }

    /// Every segment starts at a multiple of `bytes`, a power of two. Lengths are free.
    pub fn alignment(mut self, bytes: u64) -> Self {
        self.limits.alignment_mask |= bytes.wrapping_sub(1);
        self.require(
            bytes.is_power_of_two(),
            "alignment",
            bytes,
            "a power of two",
        )
    }

    /// No segment crosses a multiple of `bytes`, a power of two. 0 sets no boundary.
    pub fn boundary(mut self, bytes: u64) -> Self {
        self.limits.boundary_mask &= bytes.wrapping_sub(1);
        let valid = bytes == 0 || bytes.is_power_of_two();
        self.require(valid, "boundary", bytes, "0 or a power of two")
    }

    /// The device cannot reach the addresses above `low`, up to and including `high`.
    ///
    /// A tag has one window. For more, make a chain of tags.
    #[doc(alias("lowaddr", "highaddr"))]
    pub fn window(mut self, low: BusAddr, high: BusAddr) -> Self {
        self.window = (low, high);
        self
    }

    /// The device drives only this many address lines. A short way to set the [window](Self::window).
    pub fn address_bits(self, bits: u32) -> Self {
        let low = u64::MAX >> (64 - bits.clamp(1, 64));
        let valid = (1..=64).contains(&bits);
        self.window(BusAddr(low), BusAddr::MAX).require(
            valid,
            "address_bits",
            bits.into(),
            "from 1 to 64",
        )
    }

    /// Makes exceptions to this tag's window: `reaches` is given an address in it, and says whether
    /// the device can use the rest of that page after all.
    ///
    /// It must always give the same answer. It may run in an interrupt handler or inside the
    /// platform's allocator, so it must not sleep or call busdma.
    #[doc(alias("filtfunc", "bus_dma_filter_t"))]
    pub fn filter(mut self, reaches: impl Fn(BusAddr) -> bool + Send + Sync + 'static) -> Self {
        self.filter = self.note(try_box(reaches)).map(|filter| filter as _);
        self
    }

    /// The most bytes in one load, and the size of [`RawMemory`](crate::raw::RawMemory).
    /// 0 sets no limit.
    #[doc(alias = "maxsize")]
    pub fn max_size(mut self, bytes: usize) -> Self {
        tighten(&mut self.limits.max_size, bytes);
        self
    }

    /// The most segments in one load. 0 sets no limit.
    #[doc(alias = "nsegments")]
    pub fn max_segments(mut self, count: usize) -> Self {
        tighten(&mut self.limits.max_segments, count);
        self
    }

    /// The most bytes in one segment.
    #[doc(alias = "maxsegsz")]
    pub fn max_segment_size(mut self, bytes: usize) -> Self {
        tighten(&mut self.limits.max_segment_size, bytes);
        self.require(bytes != 0, "max_segment_size", 0, "at least 1")
    }

    /// The driver's lock, for deferred callbacks: `with_lock` takes it, calls its argument, and
    /// releases it. It is not inherited, and futures do not need it.
    #[doc(alias("lockfunc", "bus_dma_lock_t", "busdma_lock_mutex"))]
    pub fn lock(mut self, with_lock: impl Fn(&mut dyn FnMut()) + Send + Sync + 'static) -> Self {
        self.lock = self.note(try_box(with_lock).and_then(|lock| try_arc(lock as _)));
        self
    }

    /// Sets aside bounce space for one load now, which no other tag can use, and fails if there is not
    /// enough beside the largest load of other tags' maps.
    /// A tag whose maps [grow on demand](crate::raw::RawMap::new) only grows the pool.
    #[doc(alias = "BUS_DMA_ALLOCNOW")]
    pub fn allocate_now(mut self) -> Self {
        self.reserve = |tag| tag.rules().reserve();
        self
    }

    /// The device snoops the CPU's caches, even if others on its bus do not.
    #[doc(alias = "BUS_DMA_COHERENT")]
    pub fn coherent(mut self) -> Self {
        self.limits.coherent = true;
        self
    }

    /// Bounced bytes keep their offset within a page, rounded down to the alignment, so segments
    /// meet only where pages or fragments do. Page lists such as NVMe's need this.
    ///
    /// A tag whose boundary is one page keeps offsets too, but gives them up if a load would not fit.
    #[doc(alias = "BUS_DMA_KEEP_PG_OFFSET")]
    pub fn keep_page_offset(mut self) -> Self {
        self.limits.keep_page_offset = true;
        self
    }

    /// A load with too many segments is bounced into fewer, instead of failing.
    pub fn coalesce(mut self) -> Self {
        self.limits.coalesce = true;
        self
    }

    /// While a load on this tag is deferred, later ones wait behind it, even if they need no
    /// bounce space.
    pub fn strict_order(mut self) -> Self {
        self.limits.strict_order = true;
        self
    }

    /// Creates the tag. It allocates, so it may sleep.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidArgument`] for the first bad limit, [`Error::OutOfMemory`], or with
    /// [`allocate_now`](Self::allocate_now) [`Error::PoolTooSmall`] or [`Error::WouldWait`].
    #[track_caller]
    pub fn build(self) -> Result<Tag, Error> {
        self.parent.clone().observe_creation(
            Operation::CreateTag,
            Location::caller(),
            || self.create(),
            |tag, call| call.tag = tag.id(),
        )
    }

    #[inline(never)]
    fn create(self) -> Result<Tag, Error> {
        self.first_error.map_or(Ok(()), Err)?;
        let (low, high) = self.window;
        let window = (low < high).then(|| Window {
            first: low.0 + 1,
            last: high.0,
            filter: self.filter,
        });
        let bus = self.parent.bus().clone();
        // SAFETY: a tag keeps its parent.
        let reach = unsafe { self.parent.rules().reach.narrowed(window) };
        let tag = Tag::new(bus, self.limits, reach, Some(self.parent), self.lock)?;
        (self.reserve)(&tag).map(|()| tag)
    }

    fn require(mut self, holds: bool, name: &'static str, value: u64, is: &'static str) -> Self {
        self.note(Error::require(holds, name, value, is));
        self
    }

    /// Keeps an error for [`Self::build`].
    fn note<T>(&mut self, result: Result<T, Error>) -> Option<T> {
        self.first_error = self.first_error.or(result.as_ref().err().copied());
        result.ok()
    }
}

fn tighten(limit: &mut usize, value: usize) {
    if value != 0 {
        *limit = value.min(*limit);
    }
}

impl fmt::Debug for TagBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TagBuilder")
            .field("limits", &self.limits)
            .field("window", &self.window)
            .finish_non_exhaustive()
    }
}
