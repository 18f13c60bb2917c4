//! The callbacks of loads that have been served, and running each under its driver's lock.

use core::{
    cell::Cell,
    mem::{ManuallyDrop, MaybeUninit},
    ptr::{self, NonNull},
    sync::atomic::Ordering::Relaxed,
};

use super::{Claim, Held, LockFunction, Pool, add, claim::state};
use crate::support::OnDrop;

/// The same size on every target: sources hold 64-bit addresses where pointers have 32.
type Storage = MaybeUninit<[u64; 8]>;

/// A closure stored in place, because deferring a load must not allocate.
pub(crate) struct Job {
    /// Moves the closure out of the storage, and calls it if there is an argument.
    consume: unsafe fn(*mut Storage, Option<NonNull<()>>),
    argument: NonNull<()>,
    storage: Storage,
}

impl Job {
    /// # Safety
    ///
    /// `work` may be run or dropped on any thread, and what it borrows outlives that.
    #[inline]
    pub(crate) unsafe fn new<F: FnOnce(NonNull<()>)>(work: F, argument: NonNull<()>) -> Self {
        unsafe fn consume<F: FnOnce(NonNull<()>)>(
            storage: *mut Storage,
            argument: Option<NonNull<()>>,
        ) {
            // SAFETY: `new` put an `F` here, and a job is consumed once.
            let work = unsafe { storage.cast::<F>().read_unaligned() };
            argument.map(work);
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
            argument,
            storage,
        }
    }

    fn run(self) {
        let mut job = ManuallyDrop::new(self);
        // SAFETY: the function belongs to this storage, and `drop` will not run.
        unsafe { (job.consume)(&raw mut job.storage, Some(job.argument)) }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // SAFETY: the function belongs to this storage, which `run` has not consumed.
        unsafe { (self.consume)(&raw mut self.storage, None) }
    }
}

/// One thread at a time runs callbacks, so they start in order.
#[derive(Default)]
pub(super) struct Runner {
    running: Cell<bool>,
    /// The rounds that have ended. A tag whose lock function fails sits out the rest of one.
    rounds: Cell<u64>,
    /// A round has been asked for, so that waiting callbacks can ask for a pass.
    invited: Cell<bool>,
}

impl Runner {
    /// Returns whether a round must be asked for.
    pub(super) fn invite(&self) -> bool {
        !self.invited.replace(true)
    }
}

impl Pool {
    pub(super) fn announce_callbacks(&self) {
        if let Some(on_ready) = self.on_ready.get() {
            on_ready();
        }
    }

    /// Runs the callbacks that are ready, unless another thread is doing so. Returns how many ran.
    pub(crate) fn run_callbacks(&self) -> usize {
        let mut held = self.hold();
        if self.callbacks.invited.take() {
            self.lines
                .iter()
                .for_each(|account| _ = held.press(account));
            held.serve();
            held = self.hold();
        }
        if self.callbacks.running.replace(true) {
            return 0;
        }
        let mut count = 0;
        while let Some(claim) = held.next_ready() {
            // While we wait for the driver's lock the load may be cancelled, and its tag destroyed.
            let (lock, ticket) = (claim.account().profile.lock.clone(), claim.ticket.get());
            drop(held);
            let after_a_panic = OnDrop(|| self.abandon_round(ticket));
            if let Some(with_lock) = lock {
                with_lock(&mut || count += usize::from(self.run_next(&with_lock)));
            }
            after_a_panic.disarm();
            held = self.hold();
            held.set_aside(ticket);
        }
        held.end_round();
        count
    }

    /// The list is read again now that the driver's lock is held, so an unload always wins.
    fn run_next(&self, locked: &LockFunction) -> bool {
        let held = self.hold();
        let is_locked = |claim: &&Claim| {
            let lock = claim.account().profile.lock.as_deref();
            lock.is_some_and(|lock| ptr::eq(lock, locked))
        };
        let Some(claim) = held.next_ready().filter(is_locked) else {
            return false;
        };
        held.leave_ready(claim);
        let job = claim.job.take();
        drop(held);
        job.into_iter().for_each(Job::run);
        true
    }

    /// A callback or a lock function has panicked. Those behind it need somebody else to run them.
    #[cold]
    fn abandon_round(&self, ticket: u64) {
        let held = self.hold();
        held.set_aside(ticket);
        if held.next_ready().is_none() {
            return held.end_round();
        }
        self.callbacks.running.set(false);
        drop(held);
        self.announce_callbacks();
    }
}

impl Held<'_> {
    pub(super) fn join_ready(&self, claim: &Claim) {
        claim.state.store(state::READY, Relaxed);
        add(&self.deferred, 1);
        // SAFETY: it has just left its line, and a map cancels its load before it goes.
        unsafe { self.ready.insert(claim, None) };
    }

    pub(super) fn leave_ready(&self, claim: &Claim) {
        claim.state.store(state::DUE, Relaxed);
        add(&self.deferred, -1);
        // SAFETY: it was `READY`.
        unsafe { self.ready.remove(claim) };
    }

    fn next_ready(&self) -> Option<&Claim> {
        let round = self.callbacks.rounds.get() + 1;
        (self.ready.iter()).find(|claim| claim.account().failed_round.get() != round)
    }

    /// If that callback is still the next, its lock function did not run it.
    fn set_aside(&self, ticket: u64) {
        if let Some(claim) = self.next_ready().filter(|it| it.ticket.get() == ticket) {
            (claim.account().failed_round).set(self.callbacks.rounds.get() + 1);
        }
    }

    fn end_round(&self) {
        self.callbacks.rounds.update(|count| count + 1);
        self.callbacks.running.set(false);
    }
}
