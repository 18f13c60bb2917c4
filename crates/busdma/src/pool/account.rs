//! A tag's dealings with the pool.

use alloc::boxed::Box;
use core::{
    cell::Cell,
    ptr::NonNull,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use triomphe::Arc;

use super::{
    Arenas, Claim, Held,
    arena::Arena,
    standing::Standing,
    zone::{Member, Zone},
};
use crate::{
    limits::Appetite,
    support::{
        list::{Link, Linked, List},
        shape::Shape,
    },
};

/// Takes the driver's lock, calls its argument, and releases the lock.
pub(crate) type LockFunction = Box<dyn Fn(&mut dyn FnMut()) + Send + Sync>;

/// What the pool needs to know of a tag.
pub(crate) struct Profile {
    /// Where any block for the tag may start. The size is ignored.
    pub(crate) shape: Shape,
    pub(crate) appetite: Appetite,
    /// Whether a load on the tag may take more than the appetite says.
    pub(crate) grows_on_demand: bool,
    pub(crate) snoops: bool,
    pub(crate) strict_order: bool,
    pub(crate) lock: Option<Arc<LockFunction>>,
}

/// It does not move while it has claims, and is [closed](super::Pool::close) before it is dropped. The
/// cells are under the lock. The counts are changed under it, and may be read without.
pub(crate) struct Account {
    pub(crate) profile: Profile,
    /// While it is set, `member` is on the zone's list.
    pub(super) zone: Cell<Option<NonNull<Zone>>>,
    pub(super) member: Member,
    /// Marks the slots that hold only this tag's bytes. It is set once, with the zone.
    pub(super) serial: Cell<u32>,
    /// A leaked box.
    pub(super) reservation: Cell<Option<NonNull<Arena>>>,
    /// Its waiters, oldest first. While there are any, `link` has it on the pool's list of lines.
    pub(super) line: List<Claim>,
    link: Link<Self>,
    pub(super) waiting: AtomicUsize,
    /// Under strict order, the loads that are waiting, or that are served and not yet complete.
    pub(super) unfinished: AtomicUsize,
    /// The claims that hold space.
    pub(super) holders: Cell<usize>,
    /// Those of them that had to wait.
    pub(super) served_holders: Cell<usize>,
    /// Whether one of its loads has ended since its line last formed.
    pub(super) turns_over: Cell<bool>,
    pub(super) standing: Cell<Standing>,
    /// The round of callbacks in which its lock function failed.
    pub(super) failed_round: Cell<u64>,
    /// Whether its zone has been grown for its largest load, as far as that could be done.
    pub(super) provided_for: Cell<bool>,
}

impl Linked for Account {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

impl Account {
    pub(crate) fn new(profile: Profile) -> Self {
        Self {
            member: Member::new(profile.shape.sized(profile.appetite.least)),
            profile,
            zone: Cell::new(None),
            serial: Cell::new(0),
            reservation: Cell::new(None),
            line: List::default(),
            link: Link::default(),
            waiting: AtomicUsize::new(0),
            unfinished: AtomicUsize::new(0),
            holders: Cell::new(0),
            served_holders: Cell::new(0),
            turns_over: Cell::new(false),
            standing: Cell::default(),
            failed_round: Cell::new(0),
            provided_for: Cell::new(false),
        }
    }

    /// Whether strict order puts a new load behind earlier ones, even if it needs no space.
    #[inline]
    pub(crate) fn must_keep_order(&self) -> bool {
        self.unfinished.load(Relaxed) != 0
    }

    #[inline]
    pub(crate) fn has_waiters(&self) -> bool {
        self.waiting.load(Relaxed) != 0
    }

    #[inline]
    pub(super) fn zone(&self) -> Option<&Zone> {
        // SAFETY: a zone outlives its members.
        self.zone.get().map(|zone| unsafe { zone.as_ref() })
    }

    /// The shared arenas that the tag may use.
    #[inline]
    pub(super) fn arenas(&self, _: &Held<'_>) -> Arenas {
        self.zone().map_or(0, |zone| zone.arenas.get())
    }

    #[inline]
    pub(super) fn reservation(&self) -> Option<&Arena> {
        // SAFETY: it lives until the account is closed.
        self.reservation.get().map(|it| unsafe { it.as_ref() })
    }

    #[inline]
    pub(super) fn update_standing<T>(&self, change: impl FnOnce(&mut Standing) -> T) -> T {
        let mut standing = self.standing.get();
        let result = change(&mut standing);
        self.standing.set(standing);
        result
    }
}
