//! Tags: a device's DMA limits, stated once.

mod builder;

use core::{
    fmt,
    mem::ManuallyDrop,
    panic::Location,
    sync::atomic::{AtomicUsize, Ordering},
};

pub use builder::TagBuilder;
use triomphe::Arc;

use crate::{
    BounceSpace, Bus, Error, Rejected, TagId,
    engine::{Engine, Rules},
    limits::{Limits, Reach},
    observe::{Call, Observer, Operation},
    pool::LockFunction,
    support::heap::try_arc,
};

/// The limits of one kind of transfer, together with those of every tag above it.
///
/// A clone is another handle to the same tag. A tag lives until its last handle, child and map
/// have gone, so they can be dropped in any order.
#[doc(alias = "bus_dma_tag_t")]
#[derive(Clone)]
pub struct Tag(Arc<TagInner>);

impl Unpin for Tag {}

struct TagInner {
    /// They point into the parent's and the bus, so they go before those do.
    rules: ManuallyDrop<Rules>,
    bus: Bus,
    is_root: bool,
    /// Taken early by the drop of a last child.
    parent: Option<Tag>,
    maps: AtomicUsize,
}

impl Tag {
    /// Starts a tag that has all the limits of `parent`, and may tighten them.
    #[doc(alias = "bus_dma_tag_create")]
    pub fn builder(parent: &Tag) -> TagBuilder {
        TagBuilder::new(parent)
    }

    pub(crate) fn root(bus: Bus, limits: Limits, reach: Reach) -> Result<Self, Error> {
        Self::new(bus, limits, reach, None, None)
    }

    fn new(
        bus: Bus,
        limits: Limits,
        reach: Reach,
        parent: Option<Tag>,
        lock: Option<Arc<LockFunction>>,
    ) -> Result<Self, Error> {
        try_arc(TagInner {
            // SAFETY: the tag keeps its bus.
            rules: ManuallyDrop::new(unsafe { Rules::new(bus.backend(), limits, reach, lock) }),
            bus,
            is_root: parent.is_none(),
            parent,
            maps: AtomicUsize::new(0),
        })
        .map(Self)
    }

    /// Drops this handle, unless the tag still has maps or DMA memory. Children keep working.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`], with the handle.
    #[doc(alias = "bus_dma_tag_destroy")]
    #[track_caller]
    pub fn destroy(self) -> Result<(), Rejected<Self>> {
        let users = self.0.maps.load(Ordering::Relaxed);
        if users == 0 {
            return Ok(());
        }
        if let Some(observer) = self.bus().observer() {
            observer.refused_destroy(self.id(), None, Location::caller());
        }
        Err(Rejected {
            error: Error::Busy { users },
            value: self,
        })
    }

    /// This tag's identity.
    pub fn id(&self) -> TagId {
        self.rules().reach.owner()
    }

    /// The tag that this one inherits from. A bus's own tag has none.
    pub fn parent(&self) -> Option<&Tag> {
        self.0.parent.as_ref()
    }

    /// The bus that the tag belongs to.
    #[inline]
    pub fn bus(&self) -> &Bus {
        &self.0.bus
    }

    /// Every segment starts at a multiple of this.
    pub fn alignment(&self) -> u64 {
        self.limits().alignment()
    }

    /// No segment crosses a multiple of this. 0 means that there is no boundary.
    pub fn boundary(&self) -> u64 {
        self.limits().boundary()
    }

    /// The most bytes in one load.
    pub fn max_size(&self) -> usize {
        self.limits().max_size
    }

    /// The most segments in one load.
    pub fn max_segments(&self) -> usize {
        self.limits().max_segments
    }

    /// The most bytes in one segment.
    pub fn max_segment_size(&self) -> usize {
        self.limits().max_segment_size
    }

    /// Whether the device snoops the CPU's caches.
    pub fn is_coherent(&self) -> bool {
        self.limits().coherent
    }

    /// The most bounce space that one load can get, in bytes, or `None` if no load ever bounces.
    ///
    /// The pool grows as maps are created, so ask after creating them. On a tag that
    /// [keeps page offsets](TagBuilder::keep_page_offset), a buffer's offset counts too.
    pub fn bounce_capacity(&self) -> Option<usize> {
        let pages = self
            .rules()
            .may_bounce
            .then(|| self.rules().bounce_capacity())?;
        Some(pages * self.bus().page_size())
    }

    /// How much bounce space the tag has, and how much of it is free, or `None` if no load ever
    /// bounces. It is for explaining a refusal, and costs as [`Bus::counters`] does.
    pub fn bounce_space(&self) -> Option<BounceSpace> {
        let rules = Some(self.rules()).filter(|rules| rules.may_bounce)?;
        let usage = rules.pool().usage(Some(&rules.account));
        Some(BounceSpace {
            free: usage.free,
            size: usage.size,
            allowed: usage.allowed.max(usage.size),
        })
    }

    #[inline]
    pub(crate) fn rules(&self) -> &Rules {
        &self.0.rules
    }

    #[inline]
    pub(crate) fn limits(&self) -> &Limits {
        &self.rules().limits
    }

    #[inline]
    pub(crate) fn platform(&self) -> &(dyn Engine + 'static) {
        self.bus().backend().engine()
    }

    #[inline]
    pub(crate) fn map_created(&self) {
        self.0.maps.fetch_add(1, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn map_destroyed(&self) {
        self.0.maps.fetch_sub(1, Ordering::Relaxed);
    }

    /// Runs `create` as an observed call. `describe` adds what it made to the call.
    #[inline]
    pub(crate) fn observe_creation<T>(
        &self,
        operation: Operation,
        location: &'static Location<'static>,
        create: impl FnOnce() -> Result<T, Error>,
        describe: for<'a> fn(&'a T, &mut Call<'a>),
    ) -> Result<T, Error> {
        match self.bus().observer() {
            Some(observer) => self.create_observed(observer, operation, location, create, describe),
            None => create(),
        }
    }

    #[cold]
    fn create_observed<T>(
        &self,
        observer: &dyn Observer,
        operation: Operation,
        location: &'static Location<'static>,
        create: impl FnOnce() -> Result<T, Error>,
        describe: for<'a> fn(&'a T, &mut Call<'a>),
    ) -> Result<T, Error> {
        let mut call = Call {
            operation,
            tag: self.id(),
            map: None,
            location: Some(location),
        };
        let result = observer.before(&call).and_then(|()| create());
        if let Ok(made) = &result {
            describe(made, &mut call);
        }
        observer.after(&call, result.as_ref().map(drop).map_err(|error| *error));
        result
    }
}

impl Drop for TagInner {
    fn drop(&mut self) {
        if let (Some(observer), false) = (self.bus.observer(), self.is_root) {
            let call = Call {
                operation: Operation::DestroyTag,
                tag: self.rules.reach.owner(),
                map: None,
                location: None,
            };
            let _ = observer.before(&call);
            observer.after(&call, Ok(()));
        }
        // SAFETY: nothing uses them again. A parent that has been taken was only needed for loads.
        unsafe { ManuallyDrop::drop(&mut self.rules) };
        // A loop, because a long chain would otherwise use up the stack.
        let mut next = self.parent.take();
        while let Some(mut tag) = next {
            next = Arc::get_mut(&mut tag.0).and_then(|last_handle| last_handle.parent.take());
        }
    }
}

impl fmt::Debug for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tag")
            .field("alignment", &self.alignment())
            .field("boundary", &self.boundary())
            .field("max_size", &self.max_size())
            .field("max_segments", &self.max_segments())
            .field("max_segment_size", &self.max_segment_size())
            .field("coherent", &self.is_coherent())
            .finish_non_exhaustive()
    }
}
