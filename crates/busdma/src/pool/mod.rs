//! The bounce pool, and the queue of loads that wait for it.
//!
//! A load gets all its bounce space as one block, so it never holds some while it waits for more.
//! After the unload the map keeps the block on a lease, and its next load of the same size takes no
//! lock. When the pool runs short it calls the leases in.

mod arena;
mod free_runs;
mod growth;
mod lease;
mod list;
mod queue;

use alloc::boxed::Box;
use core::{
    ptr::NonNull,
    sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
};

pub(crate) use arena::{Block, COPIES_PER_PAGE, Copy};
pub(crate) use lease::Lease;
pub(crate) use list::Link;
pub(crate) use queue::{Job, Waiter};

use self::{
    arena::Arena,
    list::{ALL_MAPS, List, QUEUED},
};
use crate::{
    Counters, Tag,
    port::Platform,
    raw::{MapInner, RawMap},
};

const MOST_ARENAS: usize = u32::BITS as usize;

/// A bus's bounce memory. It lives under the platform's lock.
///
/// A map is on at most one of `leases`, `waiting` and `ready`.
pub(crate) struct Pool {
    /// Each is a leaked `Box`, which stays until the bus goes.
    arenas: [Option<NonNull<Arena>>; MOST_ARENAS],
    cap: Option<usize>,
    /// The pages of all arenas, and of those being allocated.
    pages: usize,
    pages_taken: usize,
    /// Maps that may keep their block after an unload. Empty whenever a load is left waiting.
    leases: List<QUEUED>,
    waiting: List<QUEUED>,
    /// Maps that have their block, and whose callback has not started.
    ready: List<QUEUED>,
    running_callbacks: bool,
    maps: List<ALL_MAPS>,
    /// Deferrals, failed unmaps, and the counts of maps that have gone.
    totals: Counters,
}

/// A tag's standing with the pool.
#[derive(Default)]
pub(crate) struct Share {
    /// A bit for each arena that the device can reach.
    reachable: AtomicU32,
    /// A bit for each arena that has been checked.
    examined: AtomicU32,
    /// The tag's loads that are deferred.
    deferred: AtomicUsize,
}

impl Pool {
    pub(crate) fn new(cap: Option<usize>) -> Self {
        Self {
            arenas: [None; MOST_ARENAS],
            cap,
            pages: 0,
            pages_taken: 0,
            leases: List::default(),
            waiting: List::default(),
            ready: List::default(),
            running_callbacks: false,
            maps: List::default(),
            totals: Counters::default(),
        }
    }

    /// The map must be [forgotten](Self::forget) before it is freed.
    pub(crate) fn register(&mut self, map: &RawMap) {
        self.maps.push_back(map.pointer());
    }

    pub(crate) fn forget(&mut self, map: &MapInner) {
        self.maps.remove(map);
        map.counters.add_to(&mut self.totals);
    }

    pub(crate) fn count_failed_unmap(&mut self) {
        self.totals.failed_unmaps += 1;
    }

    pub(crate) fn counters(&self) -> Counters {
        let mut counters = self.totals;
        for map in self.maps.iter() {
            map.counters.add_to(&mut counters);
        }
        let idle: usize = self.leases.iter().map(|map| map.lease.idle_pages()).sum();
        counters.pool_pages = self.arenas_in(u32::MAX).map(Arena::pages).sum();
        counters.pool_pages_in_use = self.pages_taken - idle;
        counters.waiting_loads = self.waiting.iter().count() + self.ready.iter().count();
        counters
    }

    /// For the bus's drop, when no map is left.
    pub(crate) fn free_arenas(&mut self, platform: &dyn Platform) {
        for arena in self.arenas.iter_mut().filter_map(Option::take) {
            // SAFETY: the arena is a leaked box whose memory came from this platform. Maps keep the
            // bus alive, so no block of it is out.
            unsafe { platform.free(Box::from_raw(arena.as_ptr()).into_region()) };
        }
    }

    fn arenas_in(&self, mut mask: u32) -> impl Iterator<Item = &Arena> {
        core::iter::from_fn(move || {
            let arena = (*self.arenas.get(mask.trailing_zeros() as usize)?)?;
            mask &= mask - 1;
            // SAFETY: arenas live as long as the pool.
            Some(unsafe { arena.as_ref() })
        })
    }

    fn arenas_of(&self, tag: &Tag) -> impl Iterator<Item = &Arena> {
        self.arenas_in(tag.share().reachable.load(Relaxed))
    }

    /// Takes a block for a load on `tag`, calling in leases until one can be had.
    fn take(&mut self, tag: &Tag, pages: usize) -> Option<Block> {
        let shape = tag.block_shape(pages);
        loop {
            // SAFETY: `&mut self` shows that the lock is held.
            let block = self.arenas_of(tag).find_map(|it| unsafe { it.take(shape) });
            if block.is_some() {
                self.pages_taken += pages;
                return block;
            }
            while !self.call_in_oldest_lease()? {}
        }
    }

    fn give_back(&mut self, block: Block) {
        self.pages_taken -= block.pages();
        // SAFETY: `&mut self` shows that the lock is held, and a lease gives up its block once.
        unsafe { block.free() };
    }
}
