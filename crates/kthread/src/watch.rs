//! Tells a checker in the same program who locks and waits, and at which line. Only threads of the
//! operating system are reported, each on its own thread. Not a stable interface.

use core::panic::Location;
#[cfg(feature = "std")]
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};

use crate::{Channel, Kernel, Thread};

/// A line of the caller's source.
pub type Line = &'static Location<'static>;

/// What the calling thread does.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// It has taken a mutex.
    Locked {
        /// Where the mutex's waiters sleep.
        channel: Channel,
        /// Tells it from an earlier mutex at the same address.
        id: u64,
        /// Whether the thread would have waited for it.
        waits: bool,
        /// Whether its holder may sleep.
        sleepable: bool,
        /// Where.
        line: Line,
    },
    /// It is about to release the mutex whose waiters sleep on this channel.
    Unlocking(Channel),
    /// It is dropping the mutex with this id.
    Dropped(u64),
    /// It has asked to sleep, though it may not have to.
    Sleeping(Line),
    /// It is about to block.
    Blocking(Wait<'a>),
    /// It runs again.
    Resumed,
    /// It has created this thread, which has not started yet.
    Created(&'a Thread),
    /// It is this thread, whose joiners sleep on this channel.
    Started(&'a Thread, Channel),
    /// It is leaving its function from this line.
    Leaving(Line),
    /// Its function has ended, and what that captured has been dropped.
    Finished,
}

/// Why a thread blocks.
#[derive(Clone, Copy, Debug)]
pub struct Wait<'a> {
    /// What it waits for.
    pub until: Until<'a>,
    /// Whether a time-out ends it too.
    pub timed: bool,
    /// Where it asked to.
    pub line: Line,
}

/// What ends a [`Wait`].
#[derive(Clone, Copy, Debug)]
pub enum Until<'a> {
    /// A mutex is released.
    Unlocked(Channel),
    /// A thread or process ends.
    Exited(Channel),
    /// A wakeup comes, for a sleep with this reason.
    Woken(&'a str),
    /// The thread is started or resumed.
    Released,
}

#[cfg(feature = "std")]
static WATCHER: std::sync::OnceLock<fn(Event<'_>)> = std::sync::OnceLock::new();

/// Sends every later event to `watcher`, unless there is one already. It must not panic, or call
/// anything of this crate's that locks or sleeps.
#[cfg(feature = "std")]
pub fn install(watcher: fn(Event<'_>)) {
    let _ = WATCHER.set(watcher);
}

/// A mutex's id is its address, and a serial number that it gets when a watcher first asks.
pub(crate) struct Identity(#[cfg(feature = "std")] AtomicU16);

#[cfg(feature = "std")]
impl Identity {
    pub(crate) const fn new() -> Self {
        Self(AtomicU16::new(0))
    }

    /// Only the mutex's holder asks.
    pub(crate) fn get(&self) -> u64 {
        static NEXT: AtomicU16 = AtomicU16::new(1);
        while self.0.load(Relaxed) == 0 {
            self.0.store(NEXT.fetch_add(1, Relaxed), Relaxed);
        }
        (Channel::of(self).address() as u64) << 16 | u64::from(self.0.load(Relaxed))
    }
}

#[cfg(feature = "std")]
impl Drop for Identity {
    fn drop(&mut self) {
        if let Some(watcher) = WATCHER.get().filter(|_| self.0.load(Relaxed) != 0) {
            watcher(Event::Dropped(self.get()));
        }
    }
}

#[cfg(not(feature = "std"))]
impl Identity {
    pub(crate) const fn new() -> Self {
        Self()
    }

    pub(crate) fn get(&self) -> u64 {
        0
    }
}

impl Kernel {
    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn tell<'a>(&self, event: impl FnOnce() -> Event<'a>) {
        if let Some(watcher) = WATCHER.get()
            && self.task().as_ptr() == crate::Host::current(&crate::StdHost)
        {
            watcher(event());
        }
    }

    #[cfg(not(feature = "std"))]
    pub(crate) fn tell<'a>(&self, _event: impl FnOnce() -> Event<'a>) {}
}
