//! Tells a checker in the same program who locks and waits, and at which line. Only threads of the
//! operating system are reported, each on its own thread. Not a stable interface.

use core::panic::Location;

use crate::{Channel, Kernel, Thread};

/// A line of the caller's source.
pub type Line = &'static Location<'static>;

/// What the calling thread does.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// It has taken the mutex whose waiters sleep on this channel.
    Locked(Channel, Line),
    /// It is about to release that mutex.
    Unlocking(Channel),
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
