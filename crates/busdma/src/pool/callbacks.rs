//! Running the callbacks of loads that have been served, each under its driver's lock.

use core::{ptr, sync::atomic::Ordering::Relaxed};

use super::{
    job::Job,
    locked::{Announce, Locked, Pool},
    zone::{Loan, LockFunction, state},
};
use crate::support::OnDrop;

impl Pool {
    /// Grows the pool if a load has asked for that. Then runs the callbacks that are ready, and returns
    /// how many ran. One thread at a time does so, so they start in order.
    pub(crate) fn run_deferred(&self, bus: &dyn Announce) -> usize {
        let (pool, mut count) = (self.lock(bus), 0);
        pool.must_grow.get().then(|| pool.regrow());
        if pool.is_running.replace(true) {
            return 0;
        }
        // After a panic, another thread must finish the round.
        let _end = OnDrop(|| {
            pool.has_work.set(pool.next_ready().is_some());
            (pool.round).update(|round| round + u64::from(!pool.has_work.get()));
            pool.is_running.set(false);
        });
        while let Some(loan) = pool.next_ready() {
            // While we wait for the driver's lock the load may be cancelled, and its tag destroyed.
            let (with_lock, ticket) = (loan.account().terms.lock.clone(), loan.ticket.get());
            let _even_after_a_panic = OnDrop(|| pool.skip_if_not_run(ticket));
            pool.unlocked(|| {
                let Some(held) = with_lock else { return };
                held(&mut || {
                    let callback = self.lock(bus).take_next(&held);
                    count += usize::from(callback.map(Job::run).is_some());
                });
            });
        }
        count
    }
}

impl Locked<'_> {
    /// The list is read again now that the driver's lock is held, so an unload always wins.
    fn take_next(&self, held: &LockFunction) -> Option<Job> {
        let loan = self.next_ready()?;
        (loan.account().terms.lock.as_deref()).filter(|&needed| ptr::eq(needed, held))?;
        self.leave(loan);
        loan.state.store(state::UNLISTED, Relaxed);
        loan.has_callback.set(false);
        loan.callback.take()
    }

    fn next_ready(&self) -> Option<&Loan> {
        (self.ready.iter()).find(|loan| loan.account().balance.sits_out_until <= self.round)
    }

    /// If the callback with this ticket is still the next, its lock function has not run it. Its tag sits
    /// out the rest of the round, so that it does not hold up the others.
    fn skip_if_not_run(&self, ticket: u64) {
        if let Some(loan) = self.next_ready().filter(|it| it.ticket.get() == ticket) {
            (loan.account().balance.sits_out_until).set(self.round.get() + 1);
        }
    }
}
