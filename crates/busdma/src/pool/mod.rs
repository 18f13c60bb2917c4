//! The bounce pool. `docs/architecture.md` describes it as a whole.
//!
//! A load gets all its space at once, so it never holds some while it waits for more. No filter,
//! waker, callback or allocator runs under the lock, and whatever visits many claims lets go of the
//! lock after each [`BATCH`].

mod account;
mod arena;
mod books;
mod callbacks;
mod claim;
mod eviction;
mod growth;
mod queue;
mod reservation;
mod standing;
mod zone;

use alloc::boxed::Box;
use core::{
    cell::{Cell, OnceCell},
    iter,
    ops::Deref,
    ptr::NonNull,
    sync::atomic::{
        AtomicUsize,
        Ordering::{AcqRel, Relaxed, Release},
    },
};

pub(crate) use account::{Account, LockFunction, Profile};
pub(crate) use arena::{Extent, Note};
pub(crate) use callbacks::Job;
pub(crate) use claim::{Claim, Need, Space, Waiter};

use self::{
    arena::{Arena, When},
    claim::{Route, state},
    queue::{Service, Spare},
    zone::Zone,
};
use crate::{
    port::{CacheOp, Lock, Platform},
    support::{list::List, shape::Shape},
};

const BATCH: usize = 16;
/// A page is shared out in this many slots, each with a [`Note`].
pub(crate) const SLOTS_A_PAGE: usize = books::SLOTS as usize;

/// A set of shared arenas, with a bit for each place in [`Pool::arenas`].
type Arenas = u64;

/// A bus's bounce memory. Its cells are under the platform's lock, so they are reached through [`Held`].
pub(crate) struct Pool {
    platform: NonNull<dyn Platform>,
    page_size: usize,
    bus_offset: i64,
    /// In pages.
    cap: Option<usize>,
    /// Asks for [`run_callbacks`](Self::run_callbacks). It is set before the pool is shared.
    pub(crate) on_ready: OnceCell<Box<dyn Fn() + Send + Sync>>,
    /// Leaked boxes. Each is in some zone's set.
    arenas: [Cell<Option<NonNull<Arena>>>; Arenas::BITS as usize],
    occupied: Cell<Arenas>,
    reservations: List<Arena>,
    zones: List<Zone>,
    next_serial: Cell<u32>,
    /// The accounts that have waiters, by the age of their oldest.
    lines: List<Account>,
    spare: Cell<Option<Spare>>,
    service: Cell<Option<&'static Service>>,
    /// The loads that have ever waited, which is also the next ticket.
    deferrals: Cell<u64>,
    /// The claims in `lines` and `ready`. It may be read without the lock.
    deferred: AtomicUsize,
    ready: List<Claim>,
    callbacks: callbacks::Runner,
    /// The threads that are between two batches. No lease is granted meanwhile, so a recall ends.
    breathing: Cell<usize>,
    /// The threads that have taken arenas away, and may bring some back.
    resizing: Cell<usize>,
    /// Whether there has been such a thread, so that a waiter may be hopeless.
    has_resized: Cell<bool>,
}

/// The pool, locked.
struct Held<'a> {
    pool: &'a Pool,
    _lock: Lock<'a>,
}

impl Deref for Held<'_> {
    type Target = Pool;

    #[inline]
    fn deref(&self) -> &Pool {
        self.pool
    }
}

/// Why a load cannot have its space now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// It is in use, or somebody is ahead.
    Busy,
    /// Waiting would not help.
    Hopeless,
}

/// Figures in pages, for a whole pool or for one tag.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) size: usize,
    pub(crate) free: usize,
    pub(crate) allowed: usize,
    pub(crate) waiting: usize,
    pub(crate) deferrals: u64,
}

/// For a count that is only changed under the lock.
#[inline]
fn add(count: &AtomicUsize, change: isize) {
    count.store(count.load(Relaxed).wrapping_add_signed(change), Relaxed);
}

impl Pool {
    /// # Safety
    ///
    /// `platform` outlives the pool.
    pub(crate) unsafe fn new(
        platform: &(dyn Platform + 'static),
        bus_offset: i64,
        cap: Option<usize>,
    ) -> Self {
        Self {
            platform: platform.into(),
            page_size: platform.page_size(),
            bus_offset,
            cap,
            on_ready: OnceCell::new(),
            arenas: [const { Cell::new(None) }; Arenas::BITS as usize],
            occupied: Cell::new(0),
            reservations: List::default(),
            zones: List::default(),
            next_serial: Cell::new(arena::FIRST_SERIAL),
            lines: List::default(),
            spare: Cell::new(None),
            service: Cell::new(None),
            deferrals: Cell::new(0),
            deferred: AtomicUsize::new(0),
            ready: List::default(),
            callbacks: callbacks::Runner::default(),
            breathing: Cell::new(0),
            resizing: Cell::new(0),
            has_resized: Cell::new(false),
        }
    }

    /// Gives `claim` an extent of `size` bytes if one is free and nobody waits for it. It recalls no
    /// lease, because scattered pages may serve as well.
    pub(crate) fn take_whole(&self, claim: &Claim, size: usize) -> bool {
        let (held, need) = (self.hold(), Need::whole(size));
        if held.renew_shorter(claim, size) {
            return true;
        }
        held.give_back(claim);
        claim.account().line.is_empty() && held.take_uncontested(claim, need)
    }

    /// Gives `claim` space for `need`, unless that means waiting. A load that `will_wait` makes its
    /// case against other tags' waiters from the queue, and any other makes it here.
    pub(crate) fn take(&self, claim: &Claim, need: Need, will_wait: bool) -> Result<(), Refusal> {
        let (mut held, account) = (self.hold(), claim.account());
        held.give_back(claim);
        loop {
            if account.line.is_empty() && held.take_uncontested(claim, need) {
                return Ok(());
            }
            if held.is_hopeless(account, need) {
                return Err(Refusal::Hopeless);
            }
            if !held.recall_leases(account) {
                let passed = !will_wait && held.take_ahead(claim, need);
                return passed.then_some(()).ok_or(Refusal::Busy);
            }
            held = held.breathe();
        }
    }

    /// Why a load that must wait its turn cannot have its space now.
    pub(crate) fn prospects(&self, account: &Account, need: Need) -> Refusal {
        match self.hold().is_hopeless(account, need) {
            true => Refusal::Hopeless,
            false => Refusal::Busy,
        }
    }

    /// Whether the arenas that there are now could never hold `need`.
    pub(crate) fn lacks_room(&self, account: &Account, need: Need) -> bool {
        !self.hold().could_serve(account, need)
    }

    /// Takes the claim's space back, if it has any. It must not be waiting.
    #[inline(never)]
    pub(crate) fn give_up(&self, claim: &Claim) {
        let held = match claim.account().has_waiters() {
            true => self.hold().hand_on(claim).err(),
            false => Some(self.hold()),
        };
        if let Some(held) = held.filter(|held| held.give_back(claim)) {
            held.serve();
        }
    }

    /// Clears whatever other tags have left in the space that a load has just been given.
    ///
    /// # Safety
    ///
    /// The space is the claim's, and no device has been told of it.
    #[inline(always)]
    pub(crate) unsafe fn scrub(&self, claim: &Claim, space: Space) {
        #[inline(never)]
        unsafe fn each(pool: &Pool, account: &Account, space: Space) {
            for extent in space
                .extents()
                .filter(|it| !it.is_only_used_by(account.serial.get()))
            {
                // SAFETY: the promise to `scrub`. The zeros must be in memory before a line is discarded.
                unsafe {
                    extent.scrub(account.serial.get());
                    if !account.profile.snoops {
                        (pool.platform()).maintain(CacheOp::CleanAndInvalidate, extent.run());
                    }
                }
            }
        }
        if space.route != Route::HandedOn {
            // SAFETY: the caller's promise.
            unsafe { each(self, claim.account(), space) };
        }
    }

    /// The figures for an account, or for all. Idle leases are recalled, so that they count as free.
    pub(crate) fn usage(&self, account: Option<&Account>) -> Usage {
        let held = self.hold().with_leases_recalled(account);
        let (mut size, mut free) = (0, 0);
        held.for_each_arena(account, &mut |arena| {
            size += arena.books(&held, When::WhenIdle).free_pages() as usize;
            free += arena.books(&held, When::Now).free_pages() as usize;
        });
        Usage {
            size,
            free,
            allowed: self.zone_limit(),
            waiting: held.deferred.load(Relaxed),
            deferrals: held.deferrals.get(),
        }
    }

    /// The most pages that a load can ever get, if it may be divided at each page or at none.
    pub(crate) fn capacity(&self, account: &Account, divisible: bool) -> usize {
        let (held, page) = (self.hold(), self.page_size);
        let (mut fits, mut too_many) = (0, held.pages_of(account.arenas(&held)) + 1);
        drop(held);
        while fits + 1 < too_many {
            let pages = fits.midpoint(too_many);
            let need = Need {
                whole: pages.saturating_mul(page),
                scattered: if divisible {
                    pages.saturating_mul(page)
                } else {
                    0
                },
                grain: page,
            };
            match self.lacks_room(account, need) {
                false => fits = pages,
                true => too_many = pages,
            }
        }
        fits
    }

    #[inline]
    fn platform(&self) -> &dyn Platform {
        // SAFETY: the promise to `new`.
        unsafe { self.platform.as_ref() }
    }

    #[inline]
    fn hold(&self) -> Held<'_> {
        self.hold_with(Lock::take(self.platform()))
    }

    /// The lock is that of the pool's own platform.
    #[inline]
    fn hold_with<'a>(&'a self, _lock: Lock<'a>) -> Held<'a> {
        Held { pool: self, _lock }
    }
}

impl<'a> Held<'a> {
    /// Lets others have the lock for a moment. Anything may have changed afterwards.
    #[inline(never)]
    fn breathe(self) -> Held<'a> {
        let pool = self.pool;
        pool.breathing.update(|count| count + 1);
        drop(self);
        let held = pool.hold();
        pool.breathing.update(|count| count - 1);
        held
    }

    /// Those of `set` that exist, oldest first as far as places have not been used again.
    #[inline]
    fn arenas_in(&self, mut set: Arenas) -> impl Iterator<Item = &Arena> {
        set &= self.all_arenas();
        let places = iter::from_fn(move || {
            let place = self.arenas.get(set.trailing_zeros() as usize)?;
            set &= set - 1;
            Some(place)
        });
        // SAFETY: an arena is freed only after it has left its place, under the lock.
        places.filter_map(|place| Some(unsafe { place.get()?.as_ref() }))
    }

    /// The account's reservation, and its arenas that are in `set`.
    #[inline]
    fn arenas_for(&self, account: &'a Account, set: Arenas) -> impl Iterator<Item = &Arena> {
        let (mut reservation, mut shared) = (
            account.reservation(),
            self.arenas_in(set & account.arenas(self)),
        );
        iter::from_fn(move || reservation.take().or_else(|| shared.next()))
    }

    /// Those of one account, or of all.
    fn for_each_arena(&self, account: Option<&'a Account>, visit: &mut dyn FnMut(&Arena)) {
        match account {
            Some(account) => self.arenas_for(account, Arenas::MAX).for_each(visit),
            None => self
                .reservations
                .iter()
                .chain(self.arenas_in(Arenas::MAX))
                .for_each(visit),
        }
    }

    #[inline(never)]
    fn pages_of(&self, set: Arenas) -> usize {
        self.arenas_in(set).map(|arena| arena.pages as usize).sum()
    }

    /// Finds room for `need` among the account's arenas in `set`, and takes nothing.
    #[inline(never)]
    fn find(&self, account: &'a Account, set: Arenas, need: Need, when: When) -> Option<Space> {
        let shape = account.profile.shape;
        let mut arenas = self.arenas_for(account, set);
        if let Some(first) = arenas.find_map(|it| it.find(self, when, shape.sized(need.whole))) {
            return Some(Space::new(first, false));
        }
        (need.scattered != 0).then(|| self.gather(account, set, need, when))?
    }

    /// Free pages have no holder, so their links are ours to write. Pages in use keep theirs.
    #[inline(never)]
    fn gather(&self, account: &'a Account, set: Arenas, need: Need, when: When) -> Option<Space> {
        let arenas = || self.arenas_for(account, set);
        let free: usize = arenas()
            .map(|it| it.books(self, when).free_pages() as usize)
            .sum();
        let grain = account.profile.shape.sized(need.grain);
        let mut left = Some(need.scattered).filter(|&size| size / self.page_size <= free)?;
        let (first, unused) = (Cell::new(None), Cell::new(None));
        let mut link = &first;
        for arena in arenas() {
            let (books, mut from) = (arena.books(self, when), 0);
            while let Some(part) = arena.find_part(books, from, left, grain) {
                link.set(Some(part));
                link = match when {
                    When::Now => part.link(),
                    When::WhenIdle => &unused,
                };
                (left, from) = (left - part.len(), part.end_page());
                if left == 0 {
                    link.set(None);
                    return Some(Space::new(first.get()?, true));
                }
            }
        }
        None
    }

    /// Whether there would be room for `need` with no load running.
    #[inline(never)]
    fn could_serve(&self, account: &'a Account, need: Need) -> bool {
        (self.find(account, Arenas::MAX, need, When::WhenIdle)).is_some()
    }

    fn is_hopeless(&self, account: &'a Account, need: Need) -> bool {
        need.whole != 0 && self.resizing.get() == 0 && !self.could_serve(account, need)
    }

    /// The account has no waiters of its own.
    fn take_uncontested(&self, claim: &Claim, need: Need) -> bool {
        let (account, contested) = (claim.account(), self.contested());
        let Some(mut space) = self.find(account, !contested, need, When::Now) else {
            return false;
        };
        space.is_ample = need.whole > self.page_size && self.is_ample(account);
        self.grant(claim, space);
        let unopposed = contested & account.arenas(self) == 0;
        if unopposed {
            account.standing.take();
        }
        if unopposed && !space.scattered && self.breathing.get() == 0 {
            claim.used.store(space.first.len() as u32, Relaxed);
            claim.state.store(state::BUSY, Relaxed);
            // SAFETY: the claim was on no list, and leaves this one as it gives the space back.
            unsafe { space.first.arena().leases.insert(claim, None) };
        } else {
            claim.state.store(state::DUE, Relaxed);
        }
        true
    }

    /// Takes space that has just been found. The caller sets the claim's state.
    #[inline]
    fn grant(&self, claim: &Claim, space: Space) {
        space.extents().for_each(|it| it.flip(self, When::Now));
        claim.space.set(Some(space));
        claim.account().holders.update(|count| count + 1);
        claim.account().update_standing(|it| it.start_load());
    }

    /// For a claim that is on no list but that of leases. Returns whether it had space.
    #[inline]
    fn give_back(&self, claim: &Claim) -> bool {
        claim.space().is_some_and(|space| {
            self.free(claim, space, claim.state.load(Relaxed));
            true
        })
    }

    fn free(&self, claim: &Claim, space: Space, state: u8) {
        let (arena, account) = (space.first.arena(), claim.account());
        if state == state::IDLE || state == state::BUSY {
            // SAFETY: those states say that it is there.
            unsafe { arena.leases.remove(claim) };
        }
        claim.space.set(None);
        claim.state.store(state::NONE, Release);
        space.extents().for_each(|it| it.flip(self, When::Now));
        account.holders.update(|count| count - 1);
        (account.served_holders).update(|count| count - usize::from(space.route != Route::AtOnce));
        // The load of a lease has ended long ago, or while nobody waited.
        if state == state::DUE {
            account.turns_over.set(true);
            if !account.update_standing(|it| it.end_load(!self.lines.is_empty())) {
                arena.count_load_ended();
            }
        }
    }

    /// Renews an idle lease for its first `size` bytes, which are more than a page, and frees the rest. A
    /// load of under half the size looks for a place of its own, so that it does not pin a long run.
    #[inline]
    fn renew_shorter(&self, claim: &Claim, size: usize) -> bool {
        let suits = |it: Space| (it.first.len() / 2..=it.first.len()).contains(&size);
        let is_renewed = claim.space().is_some_and(suits) && claim.renew_lease(size);
        if is_renewed {
            self.shorten(claim);
        }
        is_renewed
    }

    /// Frees the pages of a busy lease that its load does not need.
    #[inline(never)]
    fn shorten(&self, claim: &Claim) {
        if let Some(space) = claim.space()
            && let Some(first) = space.first.shorten(self, claim.used.load(Relaxed) as usize)
        {
            claim.space.set(Some(Space { first, ..space }));
        }
    }

    /// Ends a batch of the leases on the account's arenas. Returns whether there were any.
    #[inline]
    fn recall_leases(&self, account: &'a Account) -> bool {
        let mut arenas = self.arenas_for(account, Arenas::MAX);
        arenas
            .find(|it| !it.leases.is_empty())
            .map(|it| self.recall_from(it))
            .is_some()
    }

    /// An idle lease ends now. A busy one ends at its unload, and loses the pages that its load does not need.
    #[inline(never)]
    fn recall_from(&self, arena: &Arena) {
        for claim in iter::from_fn(|| arena.leases.first()).take(BATCH) {
            // SAFETY: it is on that list.
            unsafe { arena.leases.remove(claim) };
            // The map can no longer renew the lease, or keep it.
            match (claim.state.swap(state::DUE, AcqRel), claim.space()) {
                (state::IDLE, Some(space)) => self.free(claim, space, state::NONE),
                _ => self.shorten(claim),
            }
        }
    }

    /// Ends every lease on the arenas of one account, or of all.
    #[inline(never)]
    fn with_leases_recalled(mut self, account: Option<&'a Account>) -> Self {
        loop {
            let mut found = false;
            self.for_each_arena(account, &mut |arena| {
                if !found && !arena.leases.is_empty() {
                    found = true;
                    self.recall_from(arena);
                }
            });
            if !found {
                return self;
            }
            self = self.breathe();
        }
    }

    /// Whether one of these arenas, with no load running, has room for a block.
    #[inline(never)]
    fn could_hold(&self, set: Arenas, shape: Shape) -> bool {
        (self.arenas_in(set)).any(|arena| arena.find(self, When::WhenIdle, shape).is_some())
    }
}
