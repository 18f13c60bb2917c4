//! A map's hold on bounce space, or its place in the queue for some.

#[cfg(not(all(test, loom)))]
use core::sync::atomic::{AtomicU8, AtomicU32};
use core::{
    cell::Cell,
    ops::Range,
    ptr::NonNull,
    sync::atomic::Ordering::{AcqRel, Relaxed, Release},
    task::Waker,
};

#[cfg(all(test, loom))]
use loom::sync::atomic::{AtomicU8, AtomicU32};

use super::{Account, Extent, Job};
use crate::support::list::{Link, Linked};

/// A claim's states. Its map moves it between `IDLE` and `BUSY`; every other move is under the lock.
pub(super) mod state {
    /// It has no space, and is on no list.
    pub(in super::super) const NONE: u8 = 0;
    /// On its arena's list of leases, and unused. The map or the pool may take the space.
    pub(in super::super) const IDLE: u8 = 1;
    /// On that list, and in use.
    pub(in super::super) const BUSY: u8 = 2;
    /// In use, on no list, and due back at the unload.
    pub(in super::super) const DUE: u8 = 3;
    /// In its account's line.
    pub(in super::super) const WAITING: u8 = 4;
    /// Served, and on the list of callbacks that are ready.
    pub(in super::super) const READY: u8 = 5;
}

/// The space that would serve a load, in bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Need {
    /// In one extent. It is 0 for a load that only waits for its turn.
    pub(crate) whole: usize,
    /// Or this much, in extents that meet at multiples of `grain`. Both are whole pages, or 0.
    pub(crate) scattered: usize,
    pub(crate) grain: usize,
}

impl Need {
    #[inline]
    pub(crate) fn whole(size: usize) -> Self {
        Self {
            whole: size,
            ..Self::default()
        }
    }
}

/// The space that a load has been given.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    pub(crate) first: Extent,
    /// Which form of its [`Need`] this meets.
    pub(crate) scattered: bool,
    /// Whether it is several pages, in a zone that had room for the largest load of every map at once.
    pub(super) is_ample: bool,
    pub(super) route: Route,
}

/// How a load came by its space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    AtOnce,
    Awaited,
    /// After a wait, and straight from another load of the same tag.
    HandedOn,
}

impl Space {
    #[inline]
    pub(super) fn new(first: Extent, scattered: bool) -> Self {
        let (is_ample, route) = (false, Route::AtOnce);
        Self {
            first,
            scattered,
            is_ample,
            route,
        }
    }

    /// The sizes for which a lease on it may be renewed. In a tight zone a load must need every page, or
    /// the runs that others need would be broken up. Nor may a small load, which may stay for long, pin a run.
    #[inline]
    pub(crate) fn renewals(self, page_size: usize) -> Range<usize> {
        let len = self.first.len();
        match self.route {
            Route::AtOnce if self.is_ample => page_size..len + 1,
            Route::AtOnce => len.saturating_sub(page_size) + 1..len + 1,
            Route::Awaited | Route::HandedOn => 0..0,
        }
    }

    pub(crate) fn extents(self) -> impl Iterator<Item = Extent> {
        self.first.chain(self.scattered)
    }

    pub(crate) fn cursor(self) -> Cursor {
        let (extent, start) = (self.first, 0);
        Cursor { extent, start }
    }
}

/// Finds offsets in a [`Space`], in rising order.
pub(crate) struct Cursor {
    extent: Extent,
    start: usize,
}

impl Cursor {
    /// The extent that has `offset`, which is within the space, and the offset in that.
    #[inline]
    pub(crate) fn seek(&mut self, offset: usize) -> (Extent, usize) {
        while offset - self.start >= self.extent.len() {
            self.start += self.extent.len();
            self.extent = self.extent.link().get().expect("a plan fits its space");
        }
        (self.extent, offset - self.start)
    }
}

/// Who was to be told of a load that has been cancelled.
pub(crate) type Waiter = (Option<Waker>, Option<Job>);

/// It does not move, and is [given up](super::Pool::give_up) before it is dropped. The cells are written
/// under the lock. Its map may read `space` without it until the unload, unless it has renewed a lease. The pool
/// looks at `need` and at who to tell only from `WAITING` on, so the map sets those beforehand.
#[repr(C)]
pub(crate) struct Claim {
    link: Link<Self>,
    pub(super) need: Cell<Need>,
    /// Its place among all the loads that have waited.
    pub(super) ticket: Cell<u64>,
    /// Who to tell when the load's turn comes.
    pub(super) job: Cell<Option<Job>>,
    pub(super) waker: Cell<Option<Waker>>,
    pub(super) space: Cell<Option<Space>>,
    account: NonNull<Account>,
    /// The bytes of a `BUSY` lease that its load needs. A recall frees the pages after them.
    pub(super) used: AtomicU32,
    pub(super) has_job: Cell<bool>,
    /// Every load writes this, so it comes last, beside what follows in the map.
    pub(super) state: AtomicU8,
}

impl Linked for Claim {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

impl Claim {
    /// # Safety
    ///
    /// `account` outlives the claim, and both are only ever shown to one pool.
    #[inline]
    pub(crate) unsafe fn new(account: &Account) -> Self {
        Self {
            job: Cell::new(None),
            waker: Cell::new(None),
            used: AtomicU32::new(0),
            has_job: Cell::new(false),
            state: AtomicU8::new(state::NONE),
            link: Link::default(),
            account: account.into(),
            space: Cell::new(None),
            need: Cell::default(),
            ticket: Cell::new(0),
        }
    }

    /// Takes the first `size` bytes of the last load's space, which has them, unless the pool has recalled it.
    #[inline]
    pub(crate) fn renew_lease(&self, size: usize) -> bool {
        self.used.store(size as u32, Relaxed);
        (self.state).compare_exchange(state::IDLE, state::BUSY, AcqRel, Relaxed) == Ok(state::IDLE)
    }

    /// Ends a load's use of its space. Returns `false` if that must now be given back.
    #[inline]
    pub(crate) fn keep_lease(&self) -> bool {
        (self.state).compare_exchange(state::BUSY, state::IDLE, Release, Relaxed) == Ok(state::BUSY)
    }

    #[inline]
    pub(crate) fn set_need(&self, need: Need) {
        self.need.set(need);
    }

    #[inline]
    pub(crate) fn set_callback(&self, job: Job) {
        self.has_job.set(true);
        // The last was taken to be run or cancelled, so there is nothing to drop.
        core::mem::forget(self.job.replace(Some(job)));
    }

    /// For a load that has been served.
    #[inline]
    pub(crate) fn space(&self) -> Option<Space> {
        self.space.get()
    }

    #[inline]
    pub(super) fn account<'a>(&self) -> &'a Account {
        // SAFETY: the promise to `new`.
        unsafe { self.account.as_ref() }
    }
}
