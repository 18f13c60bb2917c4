//! Deferred loads: served first in, first out, and told by a waker or a callback.

use core::{
    mem::{self, ManuallyDrop, MaybeUninit},
    sync::atomic::Ordering::Relaxed,
    task::Waker,
};

use crate::{Bus, Tag, raw::RawMap, support::OnDrop};

/// Who to tell when a deferred load's turn comes. It lives in the map, under the platform's lock.
#[derive(Default)]
pub(crate) enum Waiter {
    /// The map is not in the queue, or has left it with its block.
    #[default]
    Nobody,
    /// On the waiting list, for a future.
    Future(Option<Waker>),
    /// On the waiting list, for a callback.
    Callback(Job),
    /// On the ready list.
    Ready(Job),
}

/// The same size on every target: sources hold 64-bit addresses where pointers have 32.
type Storage = MaybeUninit<[u64; 8]>;

/// A closure stored in place, because deferring a load must not allocate.
pub(crate) struct Job {
    /// Moves the closure out of the storage, and calls it if there is a map.
    consume: unsafe fn(*mut Storage, Option<&RawMap>),
    storage: Storage,
}

impl Job {
    /// # Safety
    ///
    /// `work` may be run or dropped on any thread, and what it borrows outlives that.
    pub(crate) unsafe fn new<F: FnOnce(&RawMap)>(work: F) -> Self {
        unsafe fn consume<F: FnOnce(&RawMap)>(storage: *mut Storage, map: Option<&RawMap>) {
            // SAFETY: `new` put an `F` here, and a job is consumed once.
            let work = unsafe { storage.cast::<F>().read_unaligned() };
            if let Some(map) = map {
                work(map);
            }
        }
        const {
            assert!(
                size_of::<F>() <= size_of::<Storage>(),
                "a deferred source and its callback must fit in 64 bytes: refer to larger ones"
            );
        }
        let mut storage = Storage::uninit();
        // SAFETY: it fits, as was just checked.
        unsafe { storage.as_mut_ptr().cast::<F>().write_unaligned(work) };
        Self {
            consume: consume::<F>,
            storage,
        }
    }

    fn run(self, map: &RawMap) {
        let mut job = ManuallyDrop::new(self);
        // SAFETY: the function belongs to this storage, and `drop` will not run.
        unsafe { (job.consume)(&raw mut job.storage, Some(map)) }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // SAFETY: the function belongs to this storage, which `run` has not consumed.
        unsafe { (self.consume)(&raw mut self.storage, None) }
    }
}

impl Tag {
    /// Whether a new load must queue behind this tag's earlier ones.
    pub(crate) fn must_keep_order(&self) -> bool {
        self.limits().strict_order && self.share().deferred.load(Relaxed) != 0
    }

    /// A deferred load has completed, failed or been cancelled.
    pub(crate) fn deferral_ended(&self) {
        self.share().deferred.fetch_sub(1, Relaxed);
    }
}

impl RawMap {
    /// Joins the queue for the pages that the plan needs. A callback may start at once on another
    /// thread, so this is the last thing that a load does with the map.
    pub(crate) fn enqueue(&self, waiter: Waiter) {
        let bus = self.tag().bus().clone();
        self.tag().share().deferred.fetch_add(1, Relaxed);
        let mut shared = bus.lock();
        shared.pool.end_lease(self);
        self.inner().waiter.set(waiter);
        shared.pool.waiting.push_back(self.pointer());
        shared.pool.totals.deferred_loads += 1;
        drop(shared);
        bus.serve_waiters();
    }

    /// Whether a future's turn has come. If not, `waker` is told when it does.
    pub(crate) fn poll_turn(&self, waker: &Waker) -> bool {
        // Wakers run their owner's code when cloned or dropped, so both happen outside the lock.
        let renewed = Waiter::Future(Some(waker.clone()));
        let shared = self.tag().bus().lock();
        let previous = self.inner().waiter.take();
        let served = matches!(previous, Waiter::Nobody);
        if !served {
            self.inner().waiter.set(renewed);
        }
        drop(shared);
        served
    }

    /// Leaves the queue. Returns the callback or waker, to be dropped once the map is in order.
    #[must_use]
    pub(crate) fn dequeue(&self) -> Waiter {
        let bus = self.tag().bus();
        let mut shared = bus.lock();
        let waiter = self.inner().waiter.take();
        match waiter {
            Waiter::Nobody => {}
            Waiter::Future(_) | Waiter::Callback(_) => shared.pool.waiting.remove(self.inner()),
            Waiter::Ready(_) => shared.pool.ready.remove(self.inner()),
        }
        shared.pool.end_lease(self);
        drop(shared);
        self.tag().deferral_ended();
        bus.serve_waiters();
        waiter
    }
}

impl Bus {
    /// Gives blocks to waiters, in order, until the first one's cannot be had.
    pub(crate) fn serve_waiters(&self) {
        loop {
            let mut shared = self.lock();
            let pool = &mut shared.pool;
            let Some(pointer) = pool.waiting.first() else {
                return;
            };
            // SAFETY: a map on a list is alive, and cannot leave it while we hold the lock.
            let map = unsafe { pointer.as_ref() };
            let pages = map.plan.get().pages as usize;
            if pages != 0 {
                let Some(block) = pool.take(&map.tag, pages) else {
                    return;
                };
                map.lease.grant_until_unload(block);
            }
            pool.waiting.remove(map);
            match map.waiter.take() {
                Waiter::Callback(job) => {
                    map.waiter.set(Waiter::Ready(job));
                    pool.ready.push_back(pointer);
                    drop(shared);
                    self.announce_ready();
                }
                Waiter::Future(Some(waker)) => {
                    drop(shared);
                    waker.wake();
                }
                _ => {}
            }
        }
    }

    /// Runs the callbacks of deferred loads whose turn has come: in order, and each under its tag's
    /// lock. Returns how many ran.
    ///
    /// Call it with no driver's lock held, when [`on_ready`](crate::BusBuilder::on_ready) says so or
    /// by polling. If it is already running elsewhere it returns at once, and that call does the work.
    pub fn run_deferred(&self) -> usize {
        if mem::replace(&mut self.lock().pool.running_callbacks, true) {
            return 0;
        }
        let abandon = OnDrop(|| self.lock().pool.running_callbacks = false);
        let (mut count, mut declined) = (0, None);
        while let Some((tag, deferrals)) = self.next_ready_tag() {
            // A lock function may decline a load that has been cancelled, but this one is still there.
            if declined == Some((tag.id(), deferrals)) {
                return count;
            }
            let mut entered = false;
            if let Some(with_lock) = tag.lock_function() {
                with_lock(&mut || {
                    entered = true;
                    count += usize::from(self.run_first_callback(&tag));
                });
            }
            declined = (!entered).then(|| (tag.id(), deferrals));
        }
        abandon.disarm();
        count
    }

    /// The first ready map's tag, and how many loads have ever been deferred.
    ///
    /// If there is none, the turn ends under the same lock, so that no callback is left behind.
    fn next_ready_tag(&self) -> Option<(Tag, u64)> {
        let mut shared = self.lock();
        let tag = shared.pool.ready.iter().next().map(|map| map.tag.clone());
        shared.pool.running_callbacks = tag.is_some();
        tag.map(|tag| (tag, shared.pool.totals.deferred_loads))
    }

    /// The queue is read again now that the driver's lock is held: while we waited for it, the driver
    /// may have cancelled the load.
    fn run_first_callback(&self, locked: &Tag) -> bool {
        let mut shared = self.lock();
        let Some(pointer) = shared.pool.ready.first() else {
            return false;
        };
        // SAFETY: a map on a list is alive, and cannot leave it while we hold the lock.
        let map = unsafe { pointer.as_ref() };
        if map.tag.id() != locked.id() {
            return false;
        }
        shared.pool.ready.remove(map);
        let Waiter::Ready(job) = map.waiter.take() else {
            unreachable!("the ready list holds only callbacks");
        };
        // SAFETY: as above, and the pointer came from `RawMap::pointer`.
        let map = unsafe { RawMap::borrow_raw(pointer) };
        drop(shared);
        job.run(&map);
        true
    }
}
