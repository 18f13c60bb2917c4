//! Tags: a device's DMA limits, stated once.

mod builder;
mod limits;
mod window;

use alloc::boxed::Box;
use core::{
    fmt,
    panic::Location,
    ptr::NonNull,
    sync::atomic::{AtomicUsize, Ordering},
};

pub use builder::TagBuilder;
pub(crate) use limits::Limits;
use triomphe::Arc;
use window::Window;

use crate::{
    Bus, Error, Rejected,
    engine::{Engine, NoShortPaths, ShortPaths},
    observe::{Call, Operation},
    pool::Share,
    support::heap::try_arc,
};

type LockFunction = dyn Fn(&mut dyn FnMut()) + Send + Sync;

/// The limits of one kind of transfer, together with those of every tag above it.
///
/// A clone is another handle to the same tag. A tag lives until its last handle, child and map
/// have gone, so they can be dropped in any order.
#[doc(alias = "bus_dma_tag_t")]
#[derive(Clone)]
pub struct Tag(Arc<TagInner>);

struct TagInner {
    limits: Limits,
    /// `bus`'s platform, one pointer nearer to the hot path.
    platform: NonNull<dyn Engine>,
    /// The same platform, or `NoShortPaths`.
    short_paths: NonNull<dyn ShortPaths>,
    has_short_paths: bool,
    bus: Bus,
    is_root: bool,
    /// Taken early by the drop of a last child.
    parent: Option<Tag>,
    window: Option<Window>,
    lock: Option<Box<LockFunction>>,
    maps: AtomicUsize,
    share: Share,
}

// SAFETY: the pointers stand for shared references to `Sync` values that live as long as `bus`.
unsafe impl Send for TagInner {}
// SAFETY: as for `Send`.
unsafe impl Sync for TagInner {}

/// Tells a tag from the others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TagId(usize);

impl Tag {
    /// Starts a tag that has all the limits of `parent`, and may tighten them.
    #[doc(alias = "bus_dma_tag_create")]
    pub fn builder(parent: &Tag) -> TagBuilder {
        TagBuilder::new(parent)
    }

    pub(crate) fn root(bus: Bus, limits: Limits) -> Result<Self, Error> {
        // Memory whose bus address would be negative seems to lie at the top of the bus.
        let window = ((limits.bus_offset as i64) < 0).then_some(Window {
            first: limits.bus_offset,
            last: u64::MAX,
            filter: None,
        });
        Self::new(bus, limits, None, window, None)
    }

    fn new(
        bus: Bus,
        mut limits: Limits,
        parent: Option<Tag>,
        window: Option<Window>,
        lock: Option<Box<LockFunction>>,
    ) -> Result<Self, Error> {
        if let Some(window) = &window {
            limits.reaches_up_to = limits.reaches_up_to.min(window.first - 1);
            if window.filter.is_none() && window.last == u64::MAX {
                limits.excludes_above = limits.excludes_above.min(window.first - 1);
            }
        }
        let limits = limits.derive(bus.iommu().is_some(), bus.page_size());
        let has_short_paths = limits.coherent && bus.is_plain() && !limits.strict_order;
        let short_paths: &dyn ShortPaths = match has_short_paths {
            true => bus.platform(),
            false => &NoShortPaths,
        };
        try_arc(TagInner {
            limits,
            short_paths: NonNull::from(short_paths),
            has_short_paths,
            platform: NonNull::from(bus.platform()),
            bus,
            is_root: parent.is_none(),
            parent,
            window,
            lock,
            maps: AtomicUsize::new(0),
            share: Share::default(),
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
        self.0.id()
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
        let pages = self.limits().may_bounce.then(|| self.largest_block())?;
        Some(pages * self.bus().page_size())
    }

    #[inline]
    pub(crate) fn limits(&self) -> &Limits {
        &self.0.limits
    }

    #[inline]
    pub(crate) fn platform(&self) -> &dyn Engine {
        // SAFETY: `self.0.bus` owns the platform, in a box that it never changes.
        unsafe { self.0.platform.as_ref() }
    }

    #[inline]
    pub(crate) fn short_paths(&self) -> &dyn ShortPaths {
        // SAFETY: as for the platform; or it is a constant.
        unsafe { self.0.short_paths.as_ref() }
    }

    #[inline]
    pub(crate) fn has_short_paths(&self) -> bool {
        self.0.has_short_paths
    }

    pub(crate) fn share(&self) -> &Share {
        &self.0.share
    }

    pub(crate) fn lock_function(&self) -> Option<&LockFunction> {
        self.0.lock.as_deref()
    }

    /// Returns how many maps the tag has now.
    pub(crate) fn map_created(&self) -> usize {
        self.0.maps.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(crate) fn map_destroyed(&self) {
        self.0.maps.fetch_sub(1, Ordering::Relaxed);
    }

    /// Runs `create` as an observed call. `describe` adds what it made to the call.
    pub(crate) fn observe_creation<T>(
        &self,
        operation: Operation,
        location: &'static Location<'static>,
        create: impl FnOnce() -> Result<T, Error>,
        describe: for<'a> fn(&'a T, &mut Call<'a>),
    ) -> Result<T, Error> {
        let Some(observer) = self.bus().observer() else {
            return create();
        };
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

impl TagInner {
    fn id(&self) -> TagId {
        TagId(core::ptr::from_ref(self).addr())
    }
}

impl Drop for TagInner {
    fn drop(&mut self) {
        if let (Some(observer), false) = (self.bus.observer(), self.is_root) {
            let call = Call {
                operation: Operation::DestroyTag,
                tag: self.id(),
                map: None,
                location: None,
            };
            let _ = observer.before(&call);
            observer.after(&call, Ok(()));
        }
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
