//! The pool, and the guard through which its cells are used.

use alloc::boxed::Box;
use core::{cell::Cell, marker::PhantomData, ops::Deref};

use super::zone::{Loan, Zone};
use crate::{
    machine::Machine,
    port::Platform,
    support::{List, OnDrop},
};

/// The pool's bus.
pub(crate) trait Announce {
    /// Asks for a thread to run deferred work. It is called without the lock.
    fn announce(&self);
}

/// A trait, so that only a kernel whose loads may wait links `queue.rs`.
pub(crate) trait Queue {
    /// For a loan that holds nothing, and is not waiting.
    fn join(&self, pool: &Locked<'_>, zone: &Zone, loan: &Loan);

    /// Serves the waiters that can be served, and tells each.
    fn serve(&self, pool: &Locked<'_>, zone: &Zone);

    /// Ends a loan that has joined, and has not been accepted.
    fn cancel(&self, pool: &Locked<'_>, loan: &Loan);
}

/// The bounce space of one bus.
pub(crate) struct Pool {
    pub(crate) machine: Machine,
    pub(crate) page_shift: u32,
    /// The most pages in one zone, if the port has set that.
    pub(super) cap: Option<usize>,
    pub(super) books: Books,
}

/// The part of a [`Pool`] that changes.
#[derive(Default)]
pub(crate) struct Books {
    /// A zone stays here until the pool goes. One that has lost its tags serves the next new reach.
    pub(super) zones: List<Zone>,
    /// The last number that was given out, as a ticket or as an owner.
    serial: Cell<u64>,
    pub(crate) waiting_loads: Cell<usize>,
    pub(crate) deferred_loads: Cell<u64>,
    /// It is set by the first load that waits.
    pub(super) queue: Cell<Option<&'static dyn Queue>>,
    /// The loans that have been served, and whose callbacks have yet to run.
    pub(super) ready: List<Loan>,
    /// Whether a thread is running those callbacks.
    pub(super) is_running: Cell<bool>,
    /// Counts the times that all the callbacks which could be run have been.
    pub(super) round: Cell<u64>,
    /// A zone that is smaller than its maps want has run short.
    pub(super) must_grow: Cell<bool>,
}

// SAFETY: its cells, and all that they point to, are used under the platform's lock, or by one thread
// as their comments say.
unsafe impl Send for Books {}
// SAFETY: the lock also lets only one thread at a time use them.
unsafe impl Sync for Books {}

impl Pool {
    pub(crate) fn new(machine: Machine, page_size: usize, cap: Option<usize>) -> Self {
        Self {
            page_shift: page_size.trailing_zeros(),
            machine,
            cap,

            books: Books::default(),
        }
    }

    pub(crate) fn platform(&self) -> &dyn Platform {
        &*self.machine.platform
    }

    #[inline(never)]
    pub(crate) fn lock<'a>(&'a self, bus: &'a dyn Announce) -> Locked<'a> {
        Locked {
            pool: self,
            saved: self.platform().lock().into(),
            stays_on_its_thread: PhantomData,
            bus,
            has_work: false.into(),
        }
    }
}

impl Drop for Books {
    fn drop(&mut self) {
        while let Some(zone) = self.zones.first() {
            // SAFETY: `open` leaked its box onto this list. Its tags kept the bus, so they have gone.
            drop(unsafe { Box::from_raw(self.zones.remove(zone).as_ptr()) });
        }
    }
}

/// A pool whose lock this thread holds.
pub(crate) struct Locked<'a> {
    pub(super) pool: &'a Pool,
    /// What the platform's `lock` has returned.
    saved: Cell<usize>,
    stays_on_its_thread: PhantomData<*const ()>,
    bus: &'a dyn Announce,
    /// Whether there is new work for a thread, which is announced when the guard goes.
    pub(super) has_work: Cell<bool>,
}

impl Deref for Locked<'_> {
    type Target = Books;

    fn deref(&self) -> &Books {
        &self.pool.books
    }
}

impl Drop for Locked<'_> {
    #[inline(never)]
    fn drop(&mut self) {
        // SAFETY: this thread has taken the lock, and `unlocked` has always taken it again.
        unsafe { self.pool.platform().unlock(self.saved.get()) };
        self.has_work.get().then(|| self.bus.announce());
    }
}

impl Locked<'_> {
    /// Lets go of the lock while `work` runs, so whatever was read before must be read again. `work` must
    /// not use the guard.
    pub(crate) fn unlocked<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: this thread holds the lock, and `work` does not use the guard, which takes it again.
        unsafe { self.pool.platform().unlock(self.saved.get()) };
        let _again = OnDrop(|| self.saved.set(self.pool.platform().lock()));
        work()
    }

    pub(super) fn next_serial(&self) -> u64 {
        self.serial.replace(self.serial.get() + 1) + 1
    }

    pub(super) fn serve(&self, zone: &Zone) {
        self.queue.get().inspect(|it| it.serve(self, zone));
    }

    pub(crate) fn cancel(&self, loan: &Loan) {
        self.queue.get().inspect(|it| it.cancel(self, loan));
    }
}
