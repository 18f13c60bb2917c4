//! Loads that wait: joining the queue, being served, and giving up.

use core::{
    cell::Cell,
    sync::atomic::Ordering::{Acquire, Relaxed, Release},
    task::Waker,
};

use super::{
    job::Job,
    locked::{Announce, Locked, Pool, Queue},
    zone::{Loan, Zone, state},
};
use crate::support::OnDrop;

/// First in, first out.
pub(crate) struct Fifo;

impl Queue for Fifo {
    fn join(&self, pool: &Locked<'_>, zone: &Zone, loan: &Loan) {
        pool.queue.set(Some(&Self));
        pool.waiting_loads.update(|count| count + 1);
        pool.deferred_loads.update(|count| count + 1);
        zone.end_parking(loan);
        loan.ticket.set(pool.next_serial());
        loan.state.store(state::WAITING, Relaxed);
        // SAFETY: it has just left any list that it was on, and its map cancels it before it goes.
        unsafe { loan.account().balance.queue.insert(loan.into(), None) };
        zone.update_line(loan.account());
    }

    fn serve(&self, pool: &Locked<'_>, zone: &Zone) {
        while let Some(loan) = zone.serve_next() {
            let account = loan.account();
            loan.has_turn.set(account.terms.strict_order);
            account.balance.is_held_back.set(account.terms.strict_order);
            pool.leave(loan);
            if loan.has_callback.get() {
                // SAFETY: it has just left the queue.
                unsafe { pool.make_ready(loan) };
                continue;
            }
            // The loan's owner may go on, and free it, as soon as it sees the state.
            let waker = loan.waker.take();
            loan.state.store(state::UNLISTED, Release);
            if let Some(waker) = waker {
                let after_a_panic = OnDrop(|| self.serve(pool, zone));
                pool.unlocked(|| waker.wake());
                after_a_panic.disarm();
            }
        }
    }

    fn cancel(&self, pool: &Locked<'_>, loan: &Loan) {
        pool.leave(loan);
        loan.state.store(state::UNLISTED, Relaxed);
        loan.has_callback.set(false);
        // Dropping these runs their owners' code.
        let mut unused = Some((loan.waker.take(), loan.callback.take()));
        let _last = OnDrop(|| pool.unlocked(|| drop(unused.take())));
        loan.zone().inspect(|zone| zone.take_back(loan));
        pool.end_turn(loan);
    }
}

impl Locked<'_> {
    /// Takes a loan out of the queue, or off the list of callbacks. The caller gives it its next state.
    pub(super) fn leave(&self, loan: &Loan) {
        // SAFETY: the state says which list it is on.
        unsafe {
            match (loan.state.load(Relaxed), loan.zone()) {
                (state::WAITING, Some(zone)) => {
                    self.waiting_loads.update(|count| count - 1);
                    loan.account().balance.queue.remove(loan);
                    zone.update_line(loan.account());
                }
                (state::READY, _) => _ = self.ready.remove(loan),
                _ => {}
            }
        }
    }

    /// # Safety
    ///
    /// The loan is on no list.
    unsafe fn make_ready(&self, loan: &Loan) {
        loan.state.store(state::READY, Relaxed);
        self.has_work.set(true);
        // SAFETY: the caller says that it is on no list, and `leave` takes it off this one.
        unsafe { self.ready.insert(loan.into(), None) };
    }

    /// Has `callback` run when a loan's turn comes, which may have happened already.
    ///
    /// # Safety
    ///
    /// The loan has joined the queue, and has been given neither a waker nor a callback since.
    pub(crate) unsafe fn call_back(&self, loan: &Loan, callback: Job) {
        loan.callback.set(Some(callback));
        loan.has_callback.set(true);
        if loan.state.load(Relaxed) != state::WAITING {
            // SAFETY: it was served with no callback, so it is on no list.
            unsafe { self.make_ready(loan) };
        }
    }

    /// Lets the next load of a strictly ordered tag go, if this one has held it back, and serves waiters.
    fn end_turn(&self, loan: &Loan) {
        let Some(zone) = loan.zone() else { return };
        if loan.has_turn.take() {
            loan.account().balance.is_held_back.set(false);
            zone.update_line(loan.account());
        }
        self.serve(zone);
    }
}

impl Pool {
    /// Whether a loan's turn has come. If not, `waker` is woken when it does.
    pub(crate) fn poll(&self, loan: &Loan, waker: &Waker, bus: &dyn Announce) -> bool {
        let is_served = || loan.state.load(Acquire) != state::WAITING;
        if is_served() {
            return true;
        }
        // Whichever waker is left over is dropped after the lock.
        let (waker, _pool) = (Cell::new(Some(waker.clone())), self.lock(bus));
        (!is_served()).then(|| loan.waker.swap(&waker)).is_none()
    }

    /// For a loan that has been accepted.
    pub(crate) fn end_turn(&self, loan: &Loan, bus: &dyn Announce) {
        loan.has_turn.get().then(|| self.lock(bus).end_turn(loan));
    }
}
