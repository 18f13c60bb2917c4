//! Tags: a device's DMA limits, stated once.

use core::{cell::Cell, panic::Location};

use triomphe::Arc;

use crate::{
    base::{BounceSpace, Error, Rejected},
    bus::Bus,
    event::{Event, Moment, Operation, Site, TagId},
    limits::{Limits, Reach, Sizes},
    plan::Rules,
    pool::{Account, LockFunction, Locked, Terms},
    port::{Caching, Platform},
    support::{impl_debug, try_arc_with},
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
    rules: Rules,
    bus: Bus,
    /// The sizes that this tag's own builder was given, which its parent's may be less than.
    stated: Sizes,
    is_root: bool,
    /// Its maps, with those of its DMA memory. Under the platform's lock.
    maps: Cell<usize>,
    account: Account,
    /// Taken early by the drop of a last child.
    parent: Option<Tag>,
}

// SAFETY: `maps` is used only under the platform's lock, and the other fields are `Sync`.
unsafe impl Sync for TagInner {}

impl Tag {
    /// The limits come with the sizes that the tag's own builder was given.
    #[cold]
    pub(crate) fn new(
        bus: &Bus,
        (limits, stated): (&Limits, &Sizes),
        reach: &Reach,
        parent: Option<&Tag>,
        lock: &Option<Arc<LockFunction>>,
    ) -> Result<Self, Error> {
        // SAFETY: the machine lies in the bus's allocation, which the tag keeps. Only the tag's rules, and
        // copies that are made for one call, have this reference or one to the platform that it owns.
        let machine = unsafe { &*core::ptr::from_ref(bus.machine()) };
        let inner = try_arc_with(|| {
            let (rules, page) = (Rules::new(limits, reach, machine), limits.page_size);
            TagInner {
                account: Account::new(Terms {
                    reach: rules.memory_reach().clone(),
                    shape: rules.request(page, page, Caching::Normal).shape,
                    demand: rules.worst_case.demand,
                    grows: rules.worst_case.is_guess,
                    snoops: limits.coherent,
                    strict_order: limits.strict_order,
                    lock: lock.clone(),
                }),
                rules,
                bus: bus.clone(),
                stated: *stated,
                is_root: parent.is_none(),
                maps: 0.into(),
                parent: parent.cloned(),
            }
        });
        inner.map(Self)
    }

    /// Drops this handle, unless the tag still has maps or DMA memory. Children keep working.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`], with the handle.
    #[doc(alias = "bus_dma_tag_destroy")]
    #[track_caller]
    pub fn destroy(self) -> Result<(), Rejected<Self>> {
        let users = self.bus().with_lock(|| self.0.maps.get());
        if users == 0 {
            return Ok(());
        }
        let event = (self.0).event(&Operation::DestroyTag, Some(Location::caller()));
        let _ = self.bus().tell(&event, Moment::RefusedDestroy);
        let (error, value) = (Error::Busy { users }, self);
        Err(Rejected { error, value })
    }

    /// This tag's identity.
    pub fn id(&self) -> TagId {
        self.0.id()
    }

    /// The tag that this one inherits from. A bus's own tag has none.
    pub fn parent(&self) -> Option<&Tag> {
        self.0.parent.as_ref()
    }

    /// The bus that the tag belongs to.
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
        self.limits().sizes.max_size
    }

    /// The most segments in one load.
    pub fn max_segments(&self) -> usize {
        self.limits().sizes.max_segments
    }

    /// The most bytes in one segment.
    pub fn max_segment_size(&self) -> usize {
        self.limits().sizes.max_segment_size
    }

    /// Whether the device snoops the CPU's caches.
    pub fn is_coherent(&self) -> bool {
        self.limits().coherent
    }

    /// How much bounce space the tag can use, or `None` if no load ever bounces. The pool grows as maps
    /// are created, so ask after creating them.
    pub fn bounce_space(&self) -> Option<BounceSpace> {
        let may_bounce = self.rules().may_bounce;
        may_bounce.then(|| self.bus().lock().space(self.account()))
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.0.rules
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.rules().limits
    }

    pub(crate) fn stated_sizes(&self) -> Sizes {
        self.0.stated
    }

    pub(crate) fn account(&self) -> &Account {
        &self.0.account
    }

    pub(crate) fn platform(&self) -> &dyn Platform {
        self.rules().platform
    }

    pub(crate) fn count_maps(&self, _: &Locked<'_>, change: isize) {
        self.0.maps.update(|maps| maps.wrapping_add_signed(change));
    }

    /// Runs `create` as an observed call. `describe` adds what it has made to the event.
    pub(crate) fn observe_creation<T>(
        &self,
        operation: Operation,
        site: Site,
        create: impl FnOnce() -> Result<T, Error>,
        describe: for<'a> fn(&'a T, &mut Event<'a>),
    ) -> Result<T, Error> {
        let mut event = self.0.event(&operation, Some(site));
        let result = (self.bus().tell(&event, Moment::Before)).and_then(|()| create());
        let error = result.as_ref().map(|made| describe(made, &mut event)).err();
        let _ = self.bus().tell(&event, Moment::After(error));
        result
    }
}

impl TagInner {
    fn id(&self) -> TagId {
        TagId(core::ptr::from_ref(self).addr())
    }

    fn event<'a>(&self, operation: &'a Operation, site: Option<Site>) -> Event<'a> {
        Event {
            operation,
            tag: self.id(),
            map: None,
            site,
        }
    }
}

impl Drop for TagInner {
    fn drop(&mut self) {
        if !self.is_root {
            let event = self.event(&Operation::DestroyTag, None);
            let _ = self.bus.tell(&event, Moment::Before);
            let _ = self.bus.tell(&event, Moment::After(None));
        }
        self.bus.lock().close(&self.account);
        // A loop, because a long chain would otherwise use up the stack.
        let mut next = self.parent.take();
        while let Some(mut tag) = next {
            next = Arc::get_mut(&mut tag.0).and_then(|last_handle| last_handle.parent.take());
        }
    }
}

impl_debug!(Tag: alignment(), boundary(), max_size(), max_segments(), max_segment_size());
