//! A map's hold on its bounce block.

#[cfg(not(all(test, loom)))]
use core::sync::atomic::AtomicU8;
use core::{
    cell::Cell,
    sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release},
};

#[cfg(all(test, loom))]
use loom::sync::atomic::AtomicU8;

use super::{Block, Pool};
use crate::raw::RawMap;

/// No block.
const NONE: u8 = 0;
/// On the pool's list of leases, and unused: the map or the pool may take it, whichever is first.
const IDLE: u8 = 1;
/// On the list, and used by a load.
const BUSY: u8 = 2;
/// Used by a load, and due back to the pool at the unload.
const DUE: u8 = 3;

/// The map moves between `IDLE` and `BUSY` by itself. Every other move is under the platform's lock.
#[derive(Default)]
pub(crate) struct Lease {
    state: AtomicU8,
    /// Written under the lock, while the state is `NONE`.
    block: Cell<Option<Block>>,
}

impl Lease {
    /// The block of a load that has one.
    #[inline]
    pub(crate) fn block(&self) -> Option<Block> {
        self.block.get()
    }

    pub(super) fn grant_until_unload(&self, block: Block) {
        self.block.set(Some(block));
        self.state.store(DUE, Relaxed);
    }

    pub(super) fn idle_pages(&self) -> usize {
        let idle = self.block().filter(|_| self.state.load(Relaxed) == IDLE);
        idle.map_or(0, |block| block.pages())
    }
}

impl RawMap {
    /// Gets a block of `pages` for a load, unless that means waiting or overtaking a waiter.
    #[inline]
    pub(crate) fn acquire_block(&self, pages: usize) -> Option<Block> {
        let lease = &self.inner().lease;
        let kept = lease.state.compare_exchange(IDLE, BUSY, Acquire, Relaxed);
        match kept.ok().and_then(|_| lease.block()) {
            Some(block) if block.pages() == pages => Some(block),
            _ => self.handle().acquire_block_from_pool(pages),
        }
    }

    #[cold]
    fn acquire_block_from_pool(&self, pages: usize) -> Option<Block> {
        let (bus, lease) = (self.tag().bus(), &self.inner().lease);
        let mut shared = bus.lock();
        let pool = &mut shared.pool;
        let returned = pool.end_lease(self);
        if pool.waiting.first().is_some() {
            drop(shared);
            if returned {
                bus.serve_waiters();
            }
            return None;
        }
        let block = pool.take(self.tag(), pages)?;
        lease.block.set(Some(block));
        lease.state.store(BUSY, Relaxed);
        pool.leases.push_back(self.pointer());
        Some(block)
    }

    /// Ends a load's use of the block. The map keeps it, unless the pool wants it.
    #[inline]
    pub(crate) fn release_block(&self) {
        let state = &self.inner().lease.state;
        if let Err(DUE) = state.compare_exchange(BUSY, IDLE, Release, Relaxed) {
            self.handle().surrender_block();
        }
    }

    /// Gives the block, if there is one, back to the pool.
    #[cold]
    pub(crate) fn surrender_block(&self) {
        let bus = self.tag().bus();
        let mut shared = bus.lock();
        let wanted = shared.pool.end_lease(self) && shared.pool.waiting.first().is_some();
        drop(shared);
        if wanted {
            bus.serve_waiters();
        }
    }
}

impl Pool {
    /// For the map's owner. Returns whether there was a block.
    pub(super) fn end_lease(&mut self, map: &RawMap) -> bool {
        let lease = &map.inner().lease;
        let state = lease.state.load(Relaxed);
        if state == IDLE || state == BUSY {
            self.leases.remove(map.inner());
        }
        let block = lease.block().filter(|_| state != NONE);
        lease.state.store(NONE, Relaxed);
        block.map(|block| self.give_back(block)).is_some()
    }

    /// Takes an idle block back now, or a busy one at its unload. Returns whether pages were freed,
    /// or `None` if there are no leases.
    pub(super) fn call_in_oldest_lease(&mut self) -> Option<bool> {
        // SAFETY: a map on a list is alive, and cannot leave it while we hold the lock.
        let map = unsafe { self.leases.first()?.as_ref() };
        self.leases.remove(map);
        let call_in = |state| Some(if state == IDLE { NONE } else { DUE });
        let was_idle = map.lease.state.fetch_update(AcqRel, Acquire, call_in) == Ok(IDLE);
        let block = map.lease.block().filter(|_| was_idle);
        Some(block.map(|block| self.give_back(block)).is_some())
    }
}
