//! A path from devices to memory, and the state that its tags share.

use alloc::boxed::Box;

use triomphe::Arc;

use crate::{
    base::Error,
    counters::{Census, Counters},
    event::{Event, Listener, Moment},
    machine::Machine,
    pool::{Announce, Locked, Pool},
    port::locked,
    support::impl_debug,
    translation::Translator,
};

/// One way from devices to memory: a platform, its offset and coherence, a bounce pool, and perhaps
/// an IOMMU domain.
///
/// A port builds one for each such way, and gives drivers its tag. A clone is another handle.
#[derive(Clone)]
pub struct Bus(pub(crate) Arc<BusInner>);

impl Unpin for Bus {}

pub(crate) type OnReady = dyn Fn(&Bus) + Send + Sync;

pub(crate) struct BusInner {
    pub(crate) pool: Pool,
    pub(crate) translator: Option<Box<dyn Translator>>,
    pub(crate) listener: Option<Box<dyn Listener>>,
    pub(crate) on_ready: Option<Box<OnReady>>,
    pub(crate) census: Census,
    pub(crate) cache_line: usize,
}

impl Bus {
    /// The platform's page size.
    pub fn page_size(&self) -> usize {
        1 << self.pool().page_shift
    }

    /// The platform's cache line.
    pub fn cache_line(&self) -> usize {
        self.0.cache_line
    }

    /// The totals so far. Loads count in their own maps, so this visits every map, a few for each hold
    /// of the lock: it is for reports, not for each transfer.
    pub fn counters(&self) -> Counters {
        let (pool, translator) = (self.lock(), self.translator());
        let [loads, segments, bounced_bytes] = self.0.census.sums(&pool);
        let (pool_pages, pool_pages_in_use) = pool.pages();
        Counters {
            loads,
            segments,
            bounced_bytes,
            deferred_loads: pool.deferred_loads.get(),
            failed_unmaps: translator.map_or(0, |it| it.failed_unmaps()),
            waiting_loads: pool.waiting_loads.get(),
            pool_pages,
            pool_pages_in_use,
        }
    }

    /// Runs the callbacks of deferred loads whose turn has come: in order, and each under its tag's
    /// lock. Returns how many ran. It also grows a pool that has run short while it was smaller than its
    /// maps want, as it is after a [`trim`](Self::trim).
    ///
    /// Call it from a thread with no driver's lock held, when [`on_ready`](crate::BusBuilder::on_ready)
    /// says so or by polling. If it is already running elsewhere it returns at once, and that call does
    /// the work. If a callback panics and others are ready, `on_ready` is called again.
    pub fn run_deferred(&self) -> usize {
        self.pool().run_deferred(self)
    }

    /// Gives idle bounce memory back to the platform, and returns how many bytes. It is for a kernel
    /// that is short of memory, and needs a thread.
    ///
    /// Room for the largest load stays, if the pool had it, so each can still be served in its turn. The pool grows
    /// back in [`run_deferred`](Self::run_deferred) once a load has found it short, as maps are created,
    /// and when DMA memory is freed.
    pub fn trim(&self) -> usize {
        let pool = self.lock();
        let before = pool.pages().0;
        pool.trim(None);
        before.saturating_sub(pool.pages().0) << self.pool().page_shift
    }

    /// Runs `work` under the platform's lock, which keeps out other CPUs and this CPU's interrupt
    /// handlers. It is for a layer above the bus that has a little state of its own to guard.
    ///
    /// `work` must be brief. If it calls busdma or the platform, it may deadlock.
    pub fn with_lock<T>(&self, work: impl FnOnce() -> T) -> T {
        locked(self.pool().platform(), work)
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.0.pool
    }

    pub(crate) fn machine(&self) -> &Machine {
        &self.0.pool.machine
    }

    pub(crate) fn is_observed(&self) -> bool {
        self.0.listener.is_some()
    }

    /// Tells the observer, if there is one. Before a call it gives its verdict.
    #[inline(never)]
    pub(crate) fn tell(&self, event: &Event<'_>, moment: Moment<'_>) -> Result<(), Error> {
        (self.0.listener.as_ref()).map_or(Ok(()), |it| it.hear(event, moment))
    }

    pub(crate) fn translator(&self) -> Option<&dyn Translator> {
        self.0.translator.as_deref()
    }

    pub(crate) fn lock(&self) -> Locked<'_> {
        self.pool().lock(self)
    }
}

impl Announce for Bus {
    fn announce(&self) {
        self.0.on_ready.iter().for_each(|on_ready| on_ready(self));
    }
}

impl_debug!(Bus: page_size(), cache_line());
