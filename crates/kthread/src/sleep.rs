//! Sleep and wakeup on channels.

use core::panic::Location;
use core::time::Duration;

use crate::sleep_queue::{Key, Place};
use crate::thread::Request;
use crate::watch::{Event, Line, Until, Wait};
use crate::{Current, Error, Kernel, MutexGuard, Reason, State};

/// The reasons of this crate's own sleeps that only one other thread can end.
pub(crate) const MUTEX: &str = "mutex";
pub(crate) const JOIN: &str = "join";

/// What a thread sleeps on: any address that the sleeper and the waker agree on. Nothing is
/// read or written there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias = "wchan")]
pub struct Channel(usize);

impl Channel {
    /// The channel at `object`'s address. For an `Arc` or a `Box`, pass `&*object`.
    pub fn of<T: ?Sized>(object: &T) -> Self {
        Self(core::ptr::from_ref(object).addr())
    }

    /// The channel at a raw address.
    pub const fn from_address(address: usize) -> Self {
        Self(address)
    }

    /// The channel's address.
    pub const fn address(self) -> usize {
        self.0
    }
}

impl Kernel {
    /// Prepares a sleep on `channel`. Listings show `reason` while it lasts.
    #[doc(alias = "msleep", alias = "tsleep")]
    #[track_caller]
    pub fn sleep<'a>(&'a self, channel: Channel, reason: &'a str) -> Sleep<'a> {
        Sleep::new(self, Key::Public(channel), Some(reason), Location::caller())
    }

    /// Wakes every thread that sleeps on `channel`, and counts them. A wakeup is not remembered.
    ///
    /// An interrupt handler may call this.
    pub fn wakeup(&self, channel: Channel) -> usize {
        self.wake(Key::Public(channel), usize::MAX)
    }

    /// Wakes the thread that has slept longest on `channel`, and says whether there was one.
    ///
    /// An interrupt handler may call this.
    pub fn wakeup_one(&self, channel: Channel) -> bool {
        self.wake(Key::Public(channel), 1) == 1
    }

    pub(crate) fn wake(&self, key: Key, limit: usize) -> usize {
        self.0.queues.wake(self.host(), key, limit)
    }
}

/// A sleep that has not begun, from [`Kernel::sleep`].
///
/// To miss no wakeup, use [`until`](Self::until), or guard the condition with a mutex and use
/// [`wait_with`](Self::wait_with).
#[derive(Clone, Copy, Debug)]
#[must_use = "nothing sleeps until `until` or a `wait` method is called"]
pub struct Sleep<'a> {
    kernel: &'a Kernel,
    key: Key,
    /// `None` keeps the sleep out of listings.
    reason: Option<&'a str>,
    deadline: Option<Duration>,
    ended_by: u32,
    is_for_a_lock: bool,
    line: Line,
}

impl<'a> Sleep<'a> {
    pub(crate) fn new(kernel: &'a Kernel, key: Key, reason: Option<&'a str>, line: Line) -> Self {
        Self {
            kernel,
            key,
            reason,
            deadline: None,
            ended_by: 0,
            is_for_a_lock: false,
            line,
        }
    }

    /// Gives up once `timeout` has passed, counted from this call. `None` waits for ever.
    pub fn timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        let deadline = timeout
            .into()
            .and_then(|timeout| self.kernel.now().checked_add(timeout));
        Self { deadline, ..self }
    }

    /// Gives up when [`Kernel::now`] reaches `deadline`.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = Some(deadline);
        self
    }

    /// Gives up if the thread is asked to stop or its process exits, before or during the sleep.
    #[doc(alias = "PCATCH")]
    pub fn interruptible(mut self) -> Self {
        self.ended_by |= Request::STOP;
        self
    }

    /// Like [`interruptible`](Self::interruptible), and also gives up if the thread is asked to
    /// suspend. This suits a daemon's idle sleep, which a suspend check follows.
    pub fn suspendable(mut self) -> Self {
        self.ended_by |= Request::STOP | Request::ANY_SUSPEND;
        self
    }

    /// Tells a watcher that it is allowed wherever taking a mutex is. It is not a stable interface.
    #[doc(hidden)]
    pub fn for_a_lock(mut self) -> Self {
        self.is_for_a_lock = true;
        self
    }

    fn announce(&self) {
        if !self.is_for_a_lock {
            self.kernel.tell(|| Event::Sleeping(self.line));
        }
    }

    /// Sleeps until `condition` holds, testing it at first and after each wakeup.
    ///
    /// A waker that makes it true and then calls [`Kernel::wakeup`] is never missed, and needs
    /// no lock. The condition runs with no lock held, and is not called again once it is true.
    /// A [`Kernel::wakeup_one`] that comes as the condition turns out true passes to the next sleeper.
    ///
    /// # Errors
    ///
    /// [`Error::TimedOut`] or [`Error::Interrupted`], if the condition is still false then.
    pub fn until(self, mut condition: impl FnMut() -> bool) -> Result<(), Error> {
        self.announce();
        while !condition() {
            // A waker that came before this thread was queued shows in the second test.
            match self.enqueued(|place| (!condition()).then(|| self.block(place, false))) {
                None => break,
                // Endless wakeups must not hide the time-out.
                Some(woken) => {
                    if let Err(error) = woken.and_then(|()| self.may_go_on()) {
                        return if condition() { Ok(()) } else { Err(error) };
                    }
                }
            }
        }
        Ok(())
    }

    /// Sleeps until the next wakeup.
    ///
    /// # Errors
    ///
    /// [`Error::TimedOut`] or [`Error::Interrupted`]. A sleep that fails has used up no
    /// [`Kernel::wakeup_one`].
    pub fn wait(self) -> Result<(), Error> {
        self.wait_after(|| ())
    }

    /// Unlocks `guard`'s mutex and sleeps as one step, then locks it again whatever the outcome.
    ///
    /// # Errors
    ///
    /// As for [`wait`](Self::wait).
    pub fn wait_with<T: ?Sized>(self, guard: &mut MutexGuard<'_, T>) -> Result<(), Error> {
        guard.released(self.line, |release| self.wait_after(release))
    }

    /// Joins the queue, calls `release`, and sleeps. No wakeup is missed from the moment that
    /// `release` starts, so it can unlock any kind of lock.
    ///
    /// # Errors
    ///
    /// As for [`wait`](Self::wait).
    #[doc(alias = "PDROP")]
    pub fn wait_after(self, release: impl FnOnce()) -> Result<(), Error> {
        self.enqueued(|place| {
            release();
            self.announce();
            self.block(place, true)
        })
    }

    fn enqueued<R>(&self, f: impl FnOnce(&Place<'_>) -> R) -> R {
        self.kernel
            .0
            .queues
            .enqueued(self.kernel.host(), self.key, f)
    }

    fn may_go_on(&self) -> Result<(), Error> {
        let asked =
            |me: Option<&Current>| me.is_some_and(|me| me.thread().requested(self.ended_by));
        if self.ended_by != 0 && self.kernel.task().with_current(asked) {
            Err(Error::Interrupted)
        } else if self
            .deadline
            .is_some_and(|deadline| self.kernel.now() >= deadline)
        {
            Err(Error::TimedOut)
        } else {
            Ok(())
        }
    }

    fn block(&self, place: &Place<'_>, any_wakeup_ends_it: bool) -> Result<(), Error> {
        self.kernel.task().with_current(|me| {
            let me = me.map(Current::thread);
            if any_wakeup_ends_it && me.is_some_and(|me| me.take_nudge(self.key)) {
                return Ok(());
            }
            let Some(reason) = self.reason else {
                return self.park(place);
            };
            if let Some(me) = me {
                me.set_state(State::Sleeping {
                    channel: self.key.channel(),
                    reason: Reason::new(reason),
                });
            }
            self.kernel.tell(|| Event::Blocking(self.describe(reason)));
            let outcome = self.park(place);
            self.kernel.tell(|| Event::Resumed);
            if let Some(me) = me {
                me.set_state(State::Running);
            }
            outcome
        })
    }

    fn describe(&self, reason: &'a str) -> Wait<'a> {
        let until = match (self.key, reason) {
            (Key::Private(channel), MUTEX) => Until::Unlocked(channel),
            (Key::Private(channel), JOIN) => Until::Exited(channel),
            _ => Until::Woken(reason),
        };
        Wait {
            until,
            timed: self.deadline.is_some(),
            line: self.line,
        }
    }

    fn park(&self, place: &Place<'_>) -> Result<(), Error> {
        while !place.is_woken() {
            if let Err(error) = self.may_go_on() {
                // A wakeup that chose this thread meanwhile wins: nobody else will get it.
                return if place.leave() { Err(error) } else { Ok(()) };
            }
            self.kernel.host().park(self.deadline);
        }
        Ok(())
    }
}
