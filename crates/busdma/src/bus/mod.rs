//! A path from devices to memory, and the state that its tags share.

mod builder;
#[cfg(feature = "kthread")]
mod callback_thread;

use alloc::boxed::Box;
use core::{fmt, mem::ManuallyDrop, ptr::NonNull};

pub use builder::BusBuilder;
use triomphe::Arc;

use crate::{
    Counters, Error, counters::Census, engine::Backend, observe::Observer, port::Platform,
    support::heap::try_box,
};

/// One way from devices to memory: a platform, its offset and coherence, a bounce pool, and perhaps
/// an IOMMU domain.
///
/// A port builds one for each such way, and gives drivers its tag. A clone is another handle.
#[derive(Clone)]
pub struct Bus(Arc<BusInner>);

impl Unpin for Bus {}

struct BusInner {
    backend: Backend,
    page_size: usize,
    cache_line: usize,
    observer: Option<Arc<Box<dyn Observer>>>,
    census: Census,
}

type OnReady = dyn Fn(&Bus) + Send + Sync;

impl Bus {
    /// Starts a bus that is coherent, and on which devices use physical addresses.
    pub fn builder<P: Platform>(platform: P) -> BusBuilder {
        BusBuilder::new(platform)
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

    /// The totals so far. Loads count in their own maps, so this visits every map, a few for each hold
    /// of the lock: it is for reports, not for each transfer.
    pub fn counters(&self) -> Counters {
        let (backend, usage) = (self.backend(), self.backend().pool.usage(None));
        Counters {
            deferred_loads: usage.deferrals,
            failed_unmaps: backend
                .translator
                .as_ref()
                .map_or(0, |it| it.failed_unmaps() as u64),
            waiting_loads: usage.waiting,
            pool_pages: usage.size,
            pool_pages_in_use: usage.size - usage.free,
            ..self.census().counters(backend.engine())
        }
    }

    /// Runs the callbacks of deferred loads whose turn has come: in order, and each under its tag's
    /// lock. Returns how many ran.
    ///
    /// Call it with no driver's lock held, when [`on_ready`](BusBuilder::on_ready) says so or by
    /// polling. If it is already running elsewhere it returns at once, and that call does the work. If
    /// a callback panics and others are ready, `on_ready` is called again.
    pub fn run_deferred(&self) -> usize {
        self.backend().pool.run_callbacks()
    }

    #[inline]
    pub(crate) fn backend(&self) -> &Backend {
        &self.0.backend
    }

    #[inline]
    pub(crate) fn census(&self) -> &Census {
        &self.0.census
    }

    #[inline]
    pub(crate) fn observer(&self) -> Option<&dyn Observer> {
        self.0.observer.as_ref().map(|it| &***it)
    }

    /// The pool calls back with no handle to the bus, since that would keep it alive.
    fn announce_with(&self, on_ready: Box<OnReady>) -> Result<(), Error> {
        struct Unowned(NonNull<BusInner>);
        // SAFETY: it stands for a `&Bus`.
        unsafe impl Send for Unowned {}
        // SAFETY: as for `Send`.
        unsafe impl Sync for Unowned {}
        impl Unowned {
            fn get(&self) -> ManuallyDrop<Bus> {
                // SAFETY: whoever has called the pool has a handle, and this one is never dropped.
                ManuallyDrop::new(Bus(unsafe { Arc::from_raw(self.0.as_ptr()) }))
            }
        }
        // SAFETY: an `Arc` is never null.
        let bus = Unowned(unsafe { NonNull::new_unchecked(Arc::as_ptr(&self.0).cast_mut()) });
        let _ = (self.backend().pool.on_ready).set(try_box(move || on_ready(&bus.get()))?);
        Ok(())
    }
}

impl fmt::Debug for Bus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bus")
            .field("page_size", &self.0.page_size)
            .field("cache_line", &self.0.cache_line)
            .field("iommu", &self.backend().translator.is_some())
            .finish_non_exhaustive()
    }
}
