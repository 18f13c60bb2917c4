//! What the driver needs of its kernel: a clock, a way to wait, and a lock that may be held for long.

use core::{
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    time::Duration,
};

#[cfg(feature = "kthread")]
use kthread::{Channel, Kernel};

/// The pause between two looks at something that raises no interrupt.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_micros(50);

/// All that the driver needs of a kernel that does not use `kthread`.
pub trait Timer: Sync {
    /// The time since some fixed moment. It never goes back.
    fn now(&self) -> Duration;

    /// Returns after about `time`. Other threads must be able to run meanwhile, whatever their
    /// priority: this is also how the driver waits for a lock that another thread holds.
    fn sleep(&self, time: Duration);
}

#[derive(Clone)]
pub(crate) enum Host {
    #[cfg(feature = "kthread")]
    Kernel(Kernel),
    Timer(&'static dyn Timer),
}

impl Host {
    pub(crate) fn now(&self) -> Duration {
        match self {
            #[cfg(feature = "kthread")]
            Self::Kernel(kernel) => kernel.now(),
            Self::Timer(timer) => timer.now(),
        }
    }

    pub(crate) fn pause(&self) {
        _ = self.await_event(&Event::default(), 0, POLL_INTERVAL);
    }

    /// Waits until `event`'s count is no longer `seen`, and says whether that came within `timeout`.
    /// A timer cannot be woken, so it only pauses.
    pub(crate) fn await_event(&self, event: &Event, seen: u32, timeout: Duration) -> bool {
        match self {
            #[cfg(feature = "kthread")]
            Self::Kernel(kernel) => {
                let sleep = kernel.sleep(Channel::of(event), "nvme").timeout(timeout);
                _ = sleep.until(|| event.count() != seen);
            }
            Self::Timer(timer) => timer.sleep(timeout.min(POLL_INTERVAL)),
        }
        event.count() != seen
    }

    pub(crate) fn signal(&self, event: &Event) {
        event.0.fetch_add(1, SeqCst);
        #[cfg(feature = "kthread")]
        if let Self::Kernel(kernel) = self {
            kernel.wakeup(Channel::of(event));
        }
    }

    #[cfg_attr(feature = "kthread", track_caller)]
    pub(crate) fn mutex<T>(&self, value: T) -> Mutex<T> {
        match self {
            #[cfg(feature = "kthread")]
            Self::Kernel(kernel) => {
                Mutex::Kernel(kthread::Mutex::new_in(value, kernel).sleepable())
            }
            Self::Timer(timer) => Mutex::Timer(spin::Mutex::new(value), *timer),
        }
    }
}

/// Counts its signals, so that a waiter misses none that comes after it has read the count.
#[derive(Default)]
pub(crate) struct Event(AtomicU32);

impl Event {
    pub(crate) fn count(&self) -> u32 {
        self.0.load(SeqCst)
    }
}

pub(crate) enum Mutex<T> {
    #[cfg(feature = "kthread")]
    Kernel(kthread::Mutex<T>),
    /// A waiter sleeps between its tries. If it spun, a holder that it had preempted would never run.
    Timer(spin::Mutex<T>, &'static dyn Timer),
}

impl<T> Mutex<T> {
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        match self {
            #[cfg(feature = "kthread")]
            Self::Kernel(mutex) => work(&mut mutex.lock()),
            Self::Timer(mutex, timer) => loop {
                match mutex.try_lock() {
                    Some(mut value) => return work(&mut value),
                    None => timer.sleep(POLL_INTERVAL),
                }
            },
        }
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        match self {
            #[cfg(feature = "kthread")]
            Self::Kernel(mutex) => mutex.get_mut(),
            Self::Timer(mutex, _) => mutex.get_mut(),
        }
    }
}
