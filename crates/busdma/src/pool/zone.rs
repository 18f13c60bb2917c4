//! Who has which pages of a zone, and whose turn it is.
//!
//! Two rules share a zone among its tags:
//!
//! - **Waiters are served first in, first out.** A load that may not wait is held back only by its own
//!   tag's waiters.
//! - **Each tag has a reserve** of free pages that no other can take. It uses them when the rest have
//!   gone or are owed to earlier waiters, and its own unloads refill them first.

use alloc::boxed::Box;
#[cfg(not(loom))]
use core::sync::atomic::AtomicU8;
use core::{
    cell::Cell,
    ptr::{self, NonNull},
    sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release},
    task::Waker,
};

#[cfg(loom)]
use loom::sync::atomic::AtomicU8;
use triomphe::Arc;

use super::{
    arena::{Arenas, Block, Owner},
    job::Job,
};
use crate::{
    base::Error,
    limits::{Demand, Reach},
    support::{Link, List, Shape, linked},
};

/// The most maps that keep a page in one zone. It bounds a sweep, and among more maps than this a page
/// would be cold by the time that its map came round again.
const MOST_PARKED: usize = 1024;

/// Takes a driver's lock, calls its argument, and releases the lock.
pub(crate) type LockFunction = Box<dyn Fn(&mut dyn FnMut()) + Send + Sync>;

/// The values of [`Loan::state`]. They change under the lock, but for the two moves of parking.
pub(super) mod state {
    /// It is on no list. It may hold pages.
    pub(crate) const UNLISTED: u8 = 0;
    /// It is on its zone's `parked` list, and a load is using its page.
    pub(crate) const UNPARKED: u8 = 1;
    /// It is on its zone's `parked` list, and its page is idle.
    pub(crate) const PARKED: u8 = 2;
    /// It is in its account's queue.
    pub(crate) const WAITING: u8 = 3;
    /// It has been served, and is on the pool's list of callbacks to run.
    pub(crate) const READY: u8 = 4;
}

/// Where a loan's pages came from.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Lender {
    /// It has none. One that leaves the queue like this can never have any.
    #[default]
    Nobody,
    Zone,
    /// Its account's own arena.
    Account,
}

/// One map's dealings with the pool. What a bounced load touches comes first.
///
/// While it waits, or has a callback that is ready, its cells are the lock's. At other times those before
/// `kept` are its map's user's, and a sweep changes only `state` and `link`.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Loan {
    pub(super) state: AtomicU8,
    pub(super) lender: Cell<Lender>,
    /// Whether it is the load that its strictly ordered tag has served, and waits for.
    pub(super) has_turn: Cell<bool>,
    pub(super) has_callback: Cell<bool>,
    /// Whether its pages may hold another tag's bytes.
    pub(super) is_foreign: Cell<bool>,
    /// Whether the map is counted in its account's demand. The map's user may read it without the lock.
    pub(super) is_counted: Cell<bool>,
    /// The map keeps its tag, which has the account.
    account: *const Account,
    /// The latest load's blocks, which its map leaves alone while the loan waits or gives them back.
    pub(super) blocks: Cell<Option<NonNull<[Block]>>>,
    pub(super) pages: Cell<usize>,
    /// The page that the map keeps between loads. The map's user may read it without the lock.
    pub(super) kept: Cell<Block>,
    link: Link<Self>,
    /// When it began to wait.
    pub(super) ticket: Cell<u64>,
    pub(super) waker: Cell<Option<Waker>>,
    pub(super) callback: Cell<Option<Job>>,
}

/// What the pool knows of a tag. It does not change.
pub(crate) struct Terms {
    /// Where its bounce space may lie.
    pub(crate) reach: Reach,
    /// That of one page of its bounce space.
    pub(crate) shape: Shape,
    pub(crate) demand: Demand,
    /// Whether a load may be larger than `demand` says, and may then grow the pool.
    pub(crate) grows: bool,
    pub(crate) snoops: bool,
    pub(crate) strict_order: bool,
    pub(crate) lock: Option<Arc<LockFunction>>,
}

/// The part of an [`Account`] that changes.
#[derive(Default)]
pub(super) struct Balance {
    /// It is set once, before any of its maps is counted, and their users may read it without the lock.
    zone: Cell<Option<NonNull<Zone>>>,
    /// It is set before any of its maps is counted, and their users may read it without the lock.
    pub(super) owner: Cell<Owner>,
    pub(super) maps: Cell<usize>,
    /// That of its terms, unless a larger load has raised it.
    pub(super) demand: Cell<Demand>,
    /// The zone's pages that all its maps could use at once.
    pub(super) wanted: Cell<usize>,
    /// The zone's pages that its loans hold.
    used: Cell<usize>,
    /// The zone's free pages that are its own.
    reserve: Cell<usize>,
    /// What the reserve is refilled to.
    quota: Cell<usize>,
    /// The reserve that it asks for.
    pub(super) asked: Cell<usize>,
    /// The part of a cap that `own` takes.
    pub(super) set_aside: Cell<usize>,
    /// Room for one load, if the tag was made with `allocate_now`. It is used when no shared page can be.
    pub(super) own: Arenas,
    pub(super) queue: List<Loan>,
    /// Whether one of its loans has the turn, which holds back the rest.
    pub(super) is_held_back: Cell<bool>,
    is_in_line: Cell<bool>,
    /// One more than the round of callbacks that it sits out, because its lock function has failed.
    pub(super) sits_out_until: Cell<u64>,
    in_zone: Link<Account>,
    in_line: Link<Account>,
}

/// One tag's dealings with the pool. It joins a zone with the tag's first map that may bounce.
pub(crate) struct Account {
    pub(crate) terms: Terms,
    pub(super) balance: Balance,
}

// SAFETY: its cells, and the loans and the zone that it points to, are used under the platform's lock, or by
// one thread as their comments say.
unsafe impl Send for Account {}
// SAFETY: the lock also lets only one thread at a time use them.
unsafe impl Sync for Account {}

/// The kind of list on which accounts wait.
pub(super) const LINE: u8 = 1;

/// The bounce space of the tags that have one reach. Its sizes are in pages.
#[derive(Default)]
pub(crate) struct Zone {
    link: Link<Self>,
    pub(super) arenas: Arenas,
    /// The sum of its accounts' reserves. It is more than the free pages while a new one is being filled.
    reserved: Cell<usize>,
    pub(super) accounts: List<Account>,
    /// The accounts whose first waiter could be served.
    pub(super) line: List<Account, LINE>,
    parked: List<Loan>,
    parked_count: Cell<usize>,
    /// It has run short, and has not been half free since. No page is parked meanwhile.
    pub(super) is_tight: Cell<bool>,
    /// The threads that are changing its size. Meanwhile no load is refused as too large.
    pub(super) resizers: Cell<usize>,
    /// The sum of what its accounts want.
    pub(super) wanted: Cell<usize>,
    /// The value of `wanted` below which it is resized.
    pub(super) shrinks_below: Cell<usize>,
    /// At least the largest demand of any of its accounts, field by field.
    pub(super) largest: Cell<Demand>,
    /// The sum of the reserves that its accounts ask for. Each gets its own, halved `reserve_shift` times.
    pub(super) reserves_asked: Cell<usize>,
    pub(super) reserve_shift: Cell<u32>,
    /// Whether its last resizing left it with no arena for its longest run.
    pub(super) lacks_run: Cell<bool>,
    /// What it may grow to.
    pub(super) limit: Cell<usize>,
    /// The part of a cap that its accounts' own arenas take.
    pub(super) set_aside: Cell<usize>,
}

linked!(Loan, link);
linked!(Account, balance.in_zone);
linked!(Account, balance.in_line, LINE);
linked!(Zone, link);

impl Loan {
    /// # Safety
    ///
    /// `account` outlives the loan. Once the loan has been used it stays where it is, and is closed
    /// with [`Locked::remove_map`](super::Locked::remove_map) before it goes.
    pub(crate) unsafe fn new(account: &Account) -> Self {
        let account = ptr::from_ref(account);
        Self {
            account,
            ..Self::default()
        }
    }

    pub(super) fn account(&self) -> &Account {
        // SAFETY: `new` was told that the account outlives the loan.
        unsafe { &*self.account }
    }

    pub(super) fn with_blocks<T>(&self, work: impl FnOnce(&mut [Block]) -> T) -> T {
        // SAFETY: `unpark` was given the blocks to use until the loan ends. Only the holder of the
        // lock does so while the loan waits, and otherwise only the map's user.
        work((self.blocks.get()).map_or(&mut [], |mut it| unsafe { it.as_mut() }))
    }

    /// Its account's zone, once the map is counted there.
    pub(super) fn zone(&self) -> Option<&Zone> {
        self.is_counted.get().then(|| self.account().zone())?
    }

    /// Moves between `PARKED` and `UNPARKED` without the lock. It fails if a sweep has come first.
    pub(super) fn shift(&self, from: u8, to: u8) -> bool {
        self.state.load(Relaxed) == from
            && (self.state.compare_exchange(from, to, AcqRel, Acquire)).is_ok()
    }

    /// Gives a new load its pages, if they are free and it has nobody to wait behind.
    #[inline(never)]
    pub(super) fn borrow_now(&self, may_wait: bool) -> bool {
        self.lender.set(Lender::Nobody);
        let Some(zone) = self.zone().filter(|_| !self.account().has_waiters()) else {
            return false;
        };
        let is_served = zone.lend(self, !may_wait || zone.line.is_empty());
        is_served.then(|| zone.offer_parking(self)).is_some()
    }

    pub(super) fn too_large(&self) -> Error {
        let pages = self.pages.get();
        let capacity = self.zone().map_or(0, |it| it.capacity(self.account()));
        Error::PoolTooSmall { pages, capacity }
    }
}

impl Account {
    pub(crate) fn new(terms: Terms) -> Self {
        let balance = Balance::default();
        Self { terms, balance }
    }

    pub(super) fn zone(&self) -> Option<&Zone> {
        // SAFETY: a zone is freed only with its pool, which the account's tag keeps.
        self.balance.zone.get().map(|zone| unsafe { zone.as_ref() })
    }

    /// Whether a new load must queue behind the tag's earlier ones.
    pub(super) fn has_waiters(&self) -> bool {
        !self.balance.queue.is_empty() || self.balance.is_held_back.get()
    }
}

impl Zone {
    /// # Safety
    ///
    /// The account has no zone. It stays where it is, and leaves `accounts` before it goes. The zone
    /// lives until then.
    pub(super) unsafe fn admit(&self, account: &Account, owner: Owner) {
        account.balance.zone.set(Some(self.into()));
        account.balance.owner.set(owner);
        // SAFETY: with no zone it is on no list, and the caller says that it leaves this one in time.
        unsafe { self.accounts.insert(account.into(), None) };
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.accounts.is_empty() && self.resizers.get() == 0 && self.arenas.pages.get() == 0
    }

    /// Whether it lacks something that its maps want, and may be given it.
    pub(super) fn is_short(&self) -> bool {
        self.arenas.pages.get() < self.wanted.get().min(self.limit.get()) || self.lacks_run.get()
    }

    /// Reserves share at most half of what a zone has beyond its largest load, which leaves that load its pages.
    pub(super) fn reserves_fit(&self) -> bool {
        let spare = (self.arenas.pages.get()).saturating_sub(self.largest.get().load);
        self.reserves_asked.get() >> self.reserve_shift.get() <= spare / 2
    }

    /// Gives an account its share of the reserves. Pages are taken from no other tag's for that, unless the
    /// share has grown: later unloads then make up the difference before they do anything else.
    pub(super) fn update_quota(&self, balance: &Balance) {
        let quota = balance.asked.get() >> self.reserve_shift.get();
        let growth = quota.saturating_sub(balance.quota.replace(quota));
        self.set_reserve(balance, balance.reserve.get() + growth.max(self.shared()));
    }

    /// A reserve holds no more than its quota, nor than its tag's maps could still use.
    fn set_reserve(&self, balance: &Balance, pages: usize) {
        let unused = balance.wanted.get().saturating_sub(balance.used.get());
        let pages = pages.min(unused).min(balance.quota.get());
        (self.reserved).update(|sum| sum - balance.reserve.replace(pages) + pages);
    }

    /// The free pages that are in no reserve.
    fn shared(&self) -> usize {
        self.arenas.free.get().saturating_sub(self.reserved.get())
    }

    /// Gives a loan all its pages, or none. Unless it `may_share`, it has only its tag's to choose from.
    fn lend(&self, loan: &Loan, may_share: bool) -> bool {
        let (account, pages) = (loan.account(), loan.pages.get());
        let (balance, shape) = (&account.balance, &account.terms.shape);
        let take = |from: &Arenas| {
            let take = || loan.with_blocks(|all| from.take(all, pages, shape, balance.owner.get()));
            let taken = (pages <= from.free.get()).then(take).flatten();
            taken.map(|it| loan.is_foreign.set(it)).is_some()
        };
        let lender = loop {
            if !may_share && take(&balance.own) {
                break Lender::Account;
            }
            let from_reserve = pages.saturating_sub(usize::from(may_share) * self.shared());
            if from_reserve <= balance.reserve.get() && take(&self.arenas) {
                balance.used.update(|used| used + pages);
                self.set_reserve(balance, balance.reserve.get() - from_reserve);
                break Lender::Zone;
            }
            self.is_tight.set(true);
            match self.parked.is_empty() {
                false => self.sweep(),
                true if take(&balance.own) => break Lender::Account,
                true => break Lender::Nobody,
            }
        };
        loan.lender.set(lender);
        lender != Lender::Nobody
    }

    /// Takes back whatever pages a loan holds.
    pub(super) fn take_back(&self, loan: &Loan) {
        let (balance, pages) = (&loan.account().balance, loan.pages.get());
        loan.with_blocks(|blocks| match loan.lender.replace(Lender::Nobody) {
            Lender::Nobody => {}
            Lender::Zone => self.put_back(balance, blocks, pages),
            Lender::Account => balance.own.give(blocks, pages),
        });
    }

    #[inline(never)]
    fn put_back(&self, balance: &Balance, blocks: &[Block], pages: usize) {
        self.arenas.give(blocks, pages);
        balance.used.update(|used| used - pages);
        self.set_reserve(balance, balance.reserve.get() + pages.min(self.shared()));
        if self.arenas.free.get() > self.arenas.pages.get() / 2 {
            self.is_tight.set(false);
        }
    }

    /// Lets a map keep the one page that it has just been lent, if the zone can spare it. Its later loads
    /// then take no lock, so rings on different CPUs do not slow each other.
    fn offer_parking(&self, loan: &Loan) {
        let is_one_page = loan.pages.get() == 1 && loan.lender.get() == Lender::Zone;
        let can_spare = !self.is_tight.get() && self.line.is_empty();
        if is_one_page
            && (can_spare && self.parked_count.get() < MOST_PARKED)
            && loan.state.load(Relaxed) == state::UNLISTED
            && !loan.account().terms.strict_order
        {
            loan.kept.set(loan.with_blocks(|all| all[0]));
            loan.state.store(state::UNPARKED, Release);
            self.parked_count.update(|count| count + 1);
            // SAFETY: the state says that it was on no list, and `remove_map` takes it off this one.
            unsafe { self.parked.insert(loan.into(), None) };
        }
    }

    /// Ends a map's right to park, if it has that. An idle page comes back now, and a busy one at its unload.
    #[inline(never)]
    pub(super) fn end_parking(&self, loan: &Loan) {
        if matches!(loan.state.load(Relaxed), state::PARKED | state::UNPARKED) {
            self.parked_count.update(|count| count - 1);
            // SAFETY: in those two states it is on this list.
            unsafe { self.parked.remove(loan) };
            if loan.state.swap(state::UNLISTED, AcqRel) == state::PARKED {
                self.put_back(&loan.account().balance, &[loan.kept.get()], 1);
            }
        }
    }

    /// Ends all parking.
    pub(super) fn sweep(&self) {
        while let Some(loan) = self.parked.first() {
            self.end_parking(loan);
        }
    }

    /// The pages that no load is using, though they may be parked.
    pub(super) fn idle_pages(&self) -> usize {
        let is_idle = |loan: &&Loan| loan.state.load(Relaxed) == state::PARKED;
        self.arenas.free.get() + self.parked.iter().filter(is_idle).count()
    }

    pub(super) fn reserves_beside(&self, account: &Account) -> usize {
        self.reserved.get() - account.balance.reserve.get()
    }

    /// The most pages that one load can get.
    pub(super) fn capacity(&self, account: &Account) -> usize {
        let usable = (self.arenas.pages.get()).saturating_sub(self.reserves_beside(account));
        usable.max(account.balance.own.pages.get())
    }

    /// Whether no unload could make room for a loan. `has_failed` says that it has just been refused
    /// with nobody ahead of it, which in an idle zone shows that its blocks do not fit together.
    #[cold]
    pub(super) fn is_hopeless(&self, loan: &Loan, has_failed: bool) -> bool {
        let (account, pages) = (loan.account(), loan.pages.get());
        let (arenas, own) = (&self.arenas, &account.balance.own);
        let fits = |block: &Block| {
            let shape = &account.terms.shape;
            arenas.could_hold(block, shape) || own.could_hold(block, shape)
        };
        self.resizers.get() == 0
            && (pages > self.capacity(account)
                || (has_failed && arenas.free == arenas.pages && own.free == own.pages)
                || loan.with_blocks(|all| pages > all.len() && !all.iter().all(fits)))
    }

    /// Puts an account in line or takes it out, after its queue or its turn has changed.
    #[cold]
    pub(super) fn update_line(&self, account: &Account) {
        let balance = &account.balance;
        let belongs = !balance.queue.is_empty() && !balance.is_held_back.get();
        // SAFETY: `is_in_line` says whether it is on the list. With waiters, an account has maps, so it
        // has left the list by the time that it goes.
        unsafe {
            match (balance.is_in_line.replace(belongs), belongs) {
                (false, true) => self.line.insert(account.into(), None),
                (true, false) => _ = self.line.remove(account),
                _ => {}
            }
        }
    }

    /// Gives the next waiter its pages, or finds that it can never have them. The caller dequeues it.
    pub(super) fn serve_next(&self) -> Option<&Loan> {
        let firsts = || self.line.iter().filter_map(|it| it.balance.queue.first());
        let oldest = firsts().min_by_key(|loan| loan.ticket.get())?;
        if self.lend(oldest, true) || self.is_hopeless(oldest, true) {
            return Some(oldest);
        }
        // A tag that holds much must give pages up to the oldest waiter, and not pass them to its own.
        let may_pass = |loan: &Loan| {
            let balance = &loan.account().balance;
            balance.used.get() <= balance.quota.get() || loan.pages.get() <= balance.own.free.get()
        };
        firsts().find(|&loan| !ptr::eq(loan, oldest) && may_pass(loan) && self.lend(loan, false))
    }
}
