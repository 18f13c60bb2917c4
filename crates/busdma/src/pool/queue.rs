//! Loads that wait.
//!
//! Each tag has a line, which is strictly first in, first out. Between tags the older waiter comes
//! first, but only in the arenas that it could use, and only until the other has earned a
//! [pass](super::standing).

use core::{
    ptr,
    sync::atomic::Ordering::{Acquire, Relaxed, Release},
    task::Waker,
};

use super::{
    Account, Arenas, Claim, Held, Need, Pool, Space, Waiter, add,
    arena::When,
    claim::{Route, state},
    standing::{Asking, PASSES, Progress, Standing},
};
use crate::support::{OnDrop, shape::Shape};

/// Room that waiters leave free, for a tag that had a pass and found none. Its loads do not wait, so a
/// queue that never empties would otherwise take every page the moment that it came back. It is that
/// tag's place in the queue, so it binds only the waiters that come later.
#[derive(Clone, Copy)]
pub(super) struct Spare {
    arenas: Arenas,
    shape: Shape,
    /// The first ticket that it binds.
    since: u64,
    /// How many more times it may come before a waiter, served or not.
    term: u32,
}

/// What is only ever done about waiters. The first of them brings it, so that a program whose loads never
/// wait links none of it.
pub(super) struct Service {
    serve: fn(Held<'_>),
    take_ahead: fn(&Held<'_>, &Claim, Need) -> bool,
}

static SERVICE: Service = Service {
    serve: |held| held.serve_lines(),
    take_ahead: |held, claim, need| held.take_ahead_of_waiters(claim, need),
};

/// What to do once the lock has been released.
enum Notice {
    /// Only look at the queue again.
    Nothing,
    Wake(Waker),
    RunCallbacks,
}

impl Pool {
    /// Joins the queue. A callback may start at once, on another thread.
    pub(crate) fn enqueue(&self, claim: &Claim) {
        let (held, account) = (self.hold(), claim.account());
        let mut may_serve = held.give_back(claim);
        claim
            .ticket
            .set(self.deferrals.replace(self.deferrals.get() + 1));
        claim.state.store(state::WAITING, Relaxed);
        let is_first = account.line.is_empty();
        // SAFETY: the claim has just left any list, and an account with no waiters is on none. A map
        // cancels its load before it goes, and keeps its account alive.
        unsafe {
            account.line.insert(claim, None);
            if is_first {
                self.lines.insert(account, None);
                account.turns_over.set(false);
                self.service.set(Some(&SERVICE));
                may_serve = true;
            }
        }
        if account.turns_over.get() {
            account.update_standing(Standing::requeue);
        }
        add(&account.waiting, 1);
        add(&account.unfinished, account.profile.strict_order.into());
        add(&self.deferred, 1);
        if may_serve {
            held.serve();
        }
    }

    /// A load that could have waited has needed no space. It may be a ring's spare, so the next of its
    /// tag's loads to end has not ended by itself. Returns whether that matters, as it does beside waiters.
    #[inline]
    pub(crate) fn note_start_in_place(&self, account: &Account) -> bool {
        let matters = self.deferred.load(Relaxed) != 0;
        if matters {
            self.note(account, Standing::start_load);
        }
        matters
    }

    /// Such a load, whose start mattered, has ended.
    #[inline]
    pub(crate) fn note_end_in_place(&self, account: &Account) {
        self.note(account, Standing::end_in_place);
    }

    #[cold]
    fn note(&self, account: &Account, change: fn(&mut Standing)) {
        let _held = self.hold();
        account.update_standing(change);
    }

    /// Whether a future's turn has come. If not, `waker` is told when to ask again.
    #[inline]
    pub(crate) fn poll(&self, claim: &Claim, waker: &Waker) -> bool {
        let served = || claim.state.load(Acquire) != state::WAITING;
        served() || {
            self.wait_on(claim, waker);
            served()
        }
    }

    fn wait_on(&self, claim: &Claim, waker: &Waker) {
        // Wakers run their owner's code when cloned or dropped, so both happen outside the lock.
        let mut waker = Some(waker.clone());
        let (held, account) = (self.hold(), claim.account());
        if claim.state.load(Relaxed) != state::WAITING {
            return;
        }
        waker = claim.waker.replace(waker);
        match account.line.first().is_some_and(|it| ptr::eq(it, claim)) && held.press(account) {
            true => held.serve(),
            false => drop(held),
        }
        drop(waker);
    }

    /// A load that was served has completed or failed, which lets the next on a strict tag have its turn.
    #[inline]
    pub(crate) fn end_deferral(&self, claim: &Claim) {
        if claim.account().profile.strict_order {
            let held = self.hold();
            add(&claim.account().unfinished, -1);
            held.serve();
        }
    }

    /// Ends a load's deferral, whether or not it has been served. The waiter is put in `unwanted`, to
    /// be dropped once the map is in order.
    pub(crate) fn cancel(&self, claim: &Claim, unwanted: &mut Waiter) {
        let (held, account) = (self.hold(), claim.account());
        match claim.state.load(Relaxed) {
            state::WAITING => held.leave_line(claim),
            state::READY => held.leave_ready(claim),
            _ => {}
        }
        held.give_back(claim);
        claim.state.store(state::NONE, Relaxed);
        add(
            &account.unfinished,
            -isize::from(account.profile.strict_order),
        );
        claim.has_job.set(false);
        *unwanted = (claim.waker.take(), claim.job.take());
        held.serve();
    }
}

impl<'a> Held<'a> {
    /// The arenas that waiters want.
    #[inline]
    pub(super) fn contested(&self) -> Arenas {
        (self.lines.iter()).fold(0, |set, account| set | account.arenas(self))
    }

    /// The first waiter of `account` asks again. Returns whether another tag may be in its way.
    pub(super) fn press(&self, account: &Account) -> bool {
        let older = self.lines.iter().take_while(|it| !ptr::eq(*it, account));
        let contested = older.fold(0, |set, it| set | it.arenas(self));
        self.ask(account, contested, Asking::Poll) || self.spare.get().is_some()
    }

    #[inline(never)]
    fn ask(&self, account: &Account, contested: Arenas, how: Asking) -> bool {
        let set = contested & account.arenas(self);
        let progress = self.arenas_in(set).map(|arena| arena.progress.get());
        let progress = progress.fold(Progress::default(), |sum, it| Progress {
            waiters_served: sum.waiters_served.wrapping_add(it.waiters_served),
            loads_ended: sum.loads_ended.wrapping_add(it.loads_ended),
        });
        if set != 0 {
            account.update_standing(|standing| standing.ask(how, progress));
        }
        set != 0
    }

    /// For a load that may not wait, and that finds no room outside the arenas that waiters want.
    pub(super) fn take_ahead(&self, claim: &Claim, need: Need) -> bool {
        (self.service.get()).is_some_and(|it| (it.take_ahead)(self, claim, need))
    }

    fn take_ahead_of_waiters(&self, claim: &Claim, need: Need) -> bool {
        let account = claim.account();
        let opposed =
            account.line.is_empty() && self.ask(account, self.contested(), Asking::Refusal);
        if !(opposed && account.standing.get().may_pass()) {
            return false;
        }
        let space = self.find(account, Arenas::MAX, need, When::Now);
        if space.is_none() || self.spare.get().is_some() {
            self.spare.set(Some(Spare {
                arenas: account.arenas(self),
                shape: account.profile.shape.sized(need.whole),
                since: (self.spare.get()).map_or(self.deferrals.get(), |it| it.since),
                term: PASSES,
            }));
        }
        space.is_some_and(|space| {
            account.update_standing(|standing| standing.pass());
            self.grant(claim, space);
            claim.state.store(state::DUE, Relaxed);
            true
        })
    }

    /// Serves every waiter that can be served, one for each hold of the lock.
    #[inline]
    pub(super) fn serve(self) {
        if !self.lines.is_empty()
            && let Some(service) = self.service.get()
        {
            (service.serve)(self);
        }
    }

    fn serve_lines(mut self) {
        let pool = self.pool;
        while let Some(notice) = self.next_turn() {
            self.deliver(notice);
            self = pool.hold();
        }
    }

    /// Releases the lock first.
    #[inline(always)]
    fn deliver(self, notice: Notice) {
        let pool = self.pool;
        drop(self);
        // A waker that panics must not strand the waiters behind its own.
        let go_on = OnDrop(|| pool.hold().serve());
        match notice {
            Notice::Nothing => {}
            Notice::Wake(waker) => waker.wake(),
            Notice::RunCallbacks => pool.announce_callbacks(),
        }
        go_on.disarm();
    }

    /// Passes the space of a load that has ended straight to the first waiter, if only its own tag has
    /// any, and the first two need just that. No space comes free, so nobody else can be served.
    #[inline(always)]
    pub(super) fn hand_on(self, claim: &Claim) -> Result<(), Self> {
        let account = claim.account();
        let is_simple = self.lines.is_only(account)
            && self.spare.get().is_none()
            && !account.profile.strict_order;
        if !is_simple || claim.state.load(Relaxed) != state::DUE {
            return Err(self);
        }
        let (Some(heir), Some(space)) = (account.line.first(), claim.space()) else {
            return Err(self);
        };
        let (need, next) = (heir.need.get(), account.line.after(heir));
        let is_alike =
            next.is_none_or(|it| it.need.get().whole == need.whole && it.need.get().scattered == 0);
        if space.scattered || need.whole != space.first.len() || !is_alike {
            return Err(self);
        }
        if space.route == Route::AtOnce {
            account.served_holders.update(|count| count + 1);
        }
        let (route, space) = (Route::HandedOn, Space::new(space.first, false));
        heir.space.set(Some(Space { route, ..space }));
        account.standing.set(Standing::SERVED);
        account.turns_over.set(true);
        claim.space.set(None);
        claim.state.store(state::NONE, Relaxed);
        space.first.arena().count_waiter_served();
        // SAFETY: the heir is the first in the line, which is the only one.
        unsafe {
            account.line.remove_first(heir);
            if next.is_none() {
                self.lines.remove_first(account);
            }
        }
        add(&account.waiting, -1);
        add(&self.deferred, -1);
        let notice = self.notify(heir);
        self.deliver(notice);
        Ok(())
    }

    /// Does one step of serving the lines, if there is one to do.
    fn next_turn(&self) -> Option<Notice> {
        let mut contested = 0;
        for account in self.lines.iter() {
            let claim = account.line.first()?;
            let (need, arenas) = (claim.need.get(), account.arenas(self));
            let (opposed, open) = (contested & arenas != 0, arenas & !contested);
            contested |= arenas;
            if account.unfinished.load(Relaxed) > account.waiting.load(Relaxed) {
                continue;
            }
            if need.whole == 0 || (self.has_resized.get() && self.is_hopeless(account, need)) {
                return Some(self.end_wait(claim));
            }
            if let Some(space) = self.find_for_waiter(claim, open, need) {
                if !opposed {
                    account.standing.set(Standing::SERVED);
                }
                space.first.arena().count_waiter_served();
                return Some(self.grant_after_wait(claim, space));
            }
            if self.recall_leases(account) {
                return Some(Notice::Nothing);
            }
            let may_be_held_back = opposed || self.spare.get().is_some();
            let held_back = may_be_held_back.then(|| self.find(account, arenas, need, When::Now));
            let Some(space) = held_back.flatten() else {
                continue;
            };
            if opposed && account.standing.get().may_pass() {
                account.update_standing(|standing| standing.pass());
                return Some(self.grant_after_wait(claim, space));
            }
            // One running load may be there for good, but hardly two that both came out of the queue.
            let expects_an_end = match opposed {
                true => account.standing.get().is_draining() && account.holders.get() != 0,
                false => account.served_holders.get() > 1,
            };
            if !expects_an_end && let Some(notice) = self.invite_to_ask(claim) {
                return Some(notice);
            }
        }
        None
    }

    fn grant_after_wait(&self, claim: &Claim, space: Space) -> Notice {
        let route = Route::Awaited;
        self.grant(claim, Space { route, ..space });
        claim.account().served_holders.update(|count| count + 1);
        self.end_wait(claim)
    }

    /// Nobody may ever come for the spare. So a waiter leaves it alone only if its own queue is moving:
    /// loads that were served from it are running, and the tag's loads end without a new one.
    #[inline]
    fn find_for_waiter(&self, claim: &Claim, set: Arenas, need: Need) -> Option<Space> {
        let account = claim.account();
        let is_moving = || account.served_holders.get() != 0 && account.turns_over.get();
        let yields =
            |it: &Spare| it.arenas & set != 0 && it.since <= claim.ticket.get() && is_moving();
        let Some(spare) = self.spare.get().filter(yields) else {
            return self.find(account, set, need, When::Now);
        };
        let term = spare.term - 1;
        self.spare
            .set((term != 0).then_some(Spare { term, ..spare }));
        let mut arenas = self.arenas_in(spare.arenas);
        match arenas.find_map(|it| it.find(self, When::Now, spare.shape)) {
            _ if term == 0 => self.find(account, set, need, When::Now),
            None => self.find(account, set & !spare.arenas, need, When::Now),
            Some(room) => {
                room.flip(self, When::Now);
                let space = self.find(account, set, need, When::Now);
                room.flip(self, When::Now);
                space
            }
        }
    }

    /// Space is free, and only another tag's waiter or spare keeps `claim` from it. If nothing else happened
    /// it would never be asked about again, so its owner is roused to do that.
    fn invite_to_ask(&self, claim: &Claim) -> Option<Notice> {
        match claim.has_job.get() {
            true => self.callbacks.invite().then_some(Notice::RunCallbacks),
            false => claim.waker.take().map(Notice::Wake),
        }
    }

    /// The claim has its space, or needs none, or can never have it.
    #[inline(always)]
    fn end_wait(&self, claim: &Claim) -> Notice {
        self.leave_line(claim);
        self.notify(claim)
    }

    /// For a claim that has left its line.
    #[inline(always)]
    fn notify(&self, claim: &Claim) -> Notice {
        if claim.has_job.take() {
            self.join_ready(claim);
            return Notice::RunCallbacks;
        }
        let notice = claim.waker.take().map_or(Notice::Nothing, Notice::Wake);
        // A future that sees this goes on without the lock, so it comes last.
        claim.state.store(state::DUE, Release);
        notice
    }

    #[inline(always)]
    fn leave_line(&self, claim: &Claim) {
        let account = claim.account();
        let ticket = |account: &Account| account.line.first().map(|it| it.ticket.get());
        add(&account.waiting, -1);
        add(&self.deferred, -1);
        // SAFETY: a waiting claim is in its account's line, which is therefore among the lines.
        unsafe {
            account.line.remove(claim);
            let mut next = self.lines.after(account);
            if next.is_none() && !account.line.is_empty() {
                return;
            }
            self.lines.remove(account);
            while let Some(older) = next.filter(|&it| ticket(it) < ticket(account)) {
                next = self.lines.after(older);
            }
            if !account.line.is_empty() {
                self.lines.insert(account, next);
            }
        }
    }
}
