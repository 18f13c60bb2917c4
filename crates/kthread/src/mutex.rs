//! Mutexes whose waiters sleep.

use core::cell::{Cell, UnsafeCell};
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::panic::Location;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sleep::MUTEX;
use crate::sleep_queue::Key;
use crate::sync::{AtomicU32, defer};
use crate::watch::{Event, Identity, Line};
use crate::{Channel, Error, Kernel, Sleep};

const FREE: u32 = 0;
const HELD: u32 = 1;
/// Held, and a thread may be asleep waiting for it.
const CONTENDED: u32 = 2;

/// A mutex that is told its kernel on each call, so that the kernel itself can contain one.
pub(crate) struct Lock<T: ?Sized> {
    state: AtomicU32,
    /// The address of the holder's task, or 0.
    owner: AtomicUsize,
    /// Whether it shows in listings, and to a watcher. This crate's own locks do not.
    public: bool,
    /// What a public one adds to the count behind `holds_mutex`: 0 if its holder may sleep, or else 1.
    weight: i8,
    identity: Identity,
    value: UnsafeCell<T>,
}

// SAFETY: only the holder's guard reaches the value.
unsafe impl<T: ?Sized + Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            state: AtomicU32::new(FREE),
            owner: AtomicUsize::new(0),
            public: false,
            weight: 1,
            identity: Identity::new(),
            value: UnsafeCell::new(value),
        }
    }
}

impl<T: ?Sized> Lock<T> {
    #[track_caller]
    pub(crate) fn lock<'a>(&'a self, kernel: &'a Kernel) -> MutexGuard<'a, T> {
        self.acquire(kernel, Location::caller());
        MutexGuard::new(self, kernel)
    }

    pub(crate) fn is_owned(&self, kernel: &Kernel) -> bool {
        self.owner.load(Relaxed) == kernel.task().as_ptr().addr().get()
    }

    fn key(&self) -> Key {
        Key::Private(Channel::of(&self.state))
    }

    /// `waits` says whether the caller will wait if this fails.
    fn try_acquire(&self, kernel: &Kernel, waits: bool, line: Line) -> bool {
        let acquired = self
            .state
            .compare_exchange(FREE, HELD, Acquire, Relaxed)
            .is_ok();
        if acquired {
            self.take_ownership(kernel, waits, line);
        }
        acquired
    }

    fn acquire(&self, kernel: &Kernel, line: Line) {
        if !self.try_acquire(kernel, true, line) {
            let sleep = Sleep::new(kernel, self.key(), self.public.then_some(MUTEX), line);
            // It has no time-out and no request ends it, so it cannot fail.
            let _ = sleep
                .for_a_lock()
                .until(|| self.state.swap(CONTENDED, Acquire) == FREE);
            self.take_ownership(kernel, true, line);
        }
    }

    fn take_ownership(&self, kernel: &Kernel, waits: bool, line: Line) {
        let task = kernel.task();
        self.owner.store(task.as_ptr().addr().get(), Relaxed);
        if self.public {
            task.count_mutexes(self.weight.into());
            kernel.tell(|| Event::Locked {
                channel: self.key().channel(),
                id: self.identity.get(),
                waits,
                sleepable: self.weight == 0,
                line,
            });
        }
    }

    fn release(&self, kernel: &Kernel) {
        if self.public {
            kernel.task().count_mutexes(-isize::from(self.weight));
            kernel.tell(|| Event::Unlocking(self.key().channel()));
        }
        self.owner.store(0, Relaxed);
        if self.state.swap(FREE, Release) == CONTENDED {
            kernel.wake(self.key(), 1);
        }
    }
}

/// A lock whose waiters sleep, and the interlock for [`Sleep::wait_with`].
///
/// It is not recursive, and a panic does not poison it. Interrupt handlers cannot take it.
#[doc(alias = "mtx")]
pub struct Mutex<T: ?Sized> {
    /// `None` stands for the global kernel.
    kernel: Option<Kernel>,
    lock: Lock<T>,
}

impl<T> Mutex<T> {
    /// A mutex whose waiters sleep in [`Kernel::global`]. Threads of any kernel on
    /// [`StdHost`](crate::StdHost) can use it.
    #[cfg(feature = "std")]
    pub const fn new(value: T) -> Self {
        let lock = Lock {
            state: AtomicU32::new(FREE),
            owner: AtomicUsize::new(0),
            public: true,
            weight: 1,
            identity: Identity::new(),
            value: UnsafeCell::new(value),
        };
        Self { kernel: None, lock }
    }

    /// A mutex whose waiters sleep in `kernel`.
    pub fn new_in(value: T, kernel: &Kernel) -> Self {
        let mut lock = Lock::new(value);
        lock.public = true;
        let kernel = Some(kernel.clone());
        Self { kernel, lock }
    }

    /// Lets its holder sleep, as the holder of an sx(9) lock may. [`Kernel::holds_mutex`] overlooks it,
    /// and the checker counts taking it as a call that may sleep.
    #[doc(alias = "sx")]
    #[must_use]
    pub fn sleepable(mut self) -> Self {
        self.lock.weight = 0;
        self
    }

    /// Gives up the mutex for its value.
    pub fn into_inner(self) -> T {
        self.lock.value.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    fn kernel(&self) -> &Kernel {
        match &self.kernel {
            Some(kernel) => kernel,
            #[cfg(feature = "std")]
            None => Kernel::global(),
            #[cfg(not(feature = "std"))]
            None => unreachable!("only `std` makes a mutex without a kernel"),
        }
    }

    /// Takes the mutex, sleeping until it is free.
    ///
    /// # Panics
    ///
    /// If the calling thread already holds it.
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        let kernel = self.kernel();
        if self.lock.try_acquire(kernel, true, Location::caller()) {
            return MutexGuard::new(&self.lock, kernel);
        }
        let name = core::any::type_name::<T>();
        assert!(
            !self.is_owned(),
            "the thread already holds this mutex, a `Mutex<{name}>`"
        );
        self.lock.lock(kernel)
    }

    /// Takes the mutex if it is free.
    #[track_caller]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let kernel = self.kernel();
        self.lock
            .try_acquire(kernel, false, Location::caller())
            .then(|| MutexGuard::new(&self.lock, kernel))
    }

    /// Whether the calling thread holds the mutex.
    pub fn is_owned(&self) -> bool {
        self.lock.is_owned(self.kernel())
    }

    /// The value, which needs no locking while the mutex is borrowed mutably.
    pub fn get_mut(&mut self) -> &mut T {
        self.lock.value.get_mut()
    }
}

#[cfg(feature = "std")]
impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.try_lock() {
            Some(guard) => f.debug_tuple("Mutex").field(&guard).finish(),
            None => f.write_str("Mutex(<locked>)"),
        }
    }
}

/// Access to a [`Mutex`]'s value. Dropping it unlocks the mutex.
#[must_use = "the mutex is unlocked at once if the guard is not kept"]
pub struct MutexGuard<'a, T: ?Sized> {
    lock: &'a Lock<T>,
    kernel: &'a Kernel,
    not_send: PhantomData<*mut ()>,
}

// SAFETY: a shared guard gives out only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for MutexGuard<'_, T> {}

impl<'a, T: ?Sized> MutexGuard<'a, T> {
    fn new(lock: &'a Lock<T>, kernel: &'a Kernel) -> Self {
        Self {
            lock,
            kernel,
            not_send: PhantomData,
        }
    }

    /// Gives `f` a way to unlock the mutex, and holds it again however `f` ends.
    pub(crate) fn released<R>(&mut self, line: Line, f: impl FnOnce(&dyn Fn()) -> R) -> R {
        let released = Cell::new(false);
        let _relock = defer(|| {
            if released.get() {
                self.lock.acquire(self.kernel, line);
            }
        });
        f(&|| {
            if !released.replace(true) {
                self.lock.release(self.kernel);
            }
        })
    }
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock whenever it can be borrowed.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and this borrow of the guard is the only one.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        self.lock.release(self.kernel);
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

/// A [`Mutex`] with no value and no guard, for callers that lock and unlock in separate calls.
///
/// To sleep with it as the interlock, unlock it in [`Sleep::wait_after`].
#[derive(Debug)]
#[cfg_attr(feature = "std", derive(Default))]
pub struct RawMutex(Mutex<()>);

impl RawMutex {
    /// As [`Mutex::new`].
    #[cfg(feature = "std")]
    pub const fn new() -> Self {
        Self(Mutex::new(()))
    }

    /// As [`Mutex::new_in`].
    #[doc(alias = "mtx_init")]
    pub fn new_in(kernel: &Kernel) -> Self {
        Self(Mutex::new_in((), kernel))
    }

    /// One that `holds_mutex` overlooks, for the C library's `Giant`. It is not a stable interface.
    #[doc(hidden)]
    pub fn sleepable_in(kernel: &Kernel) -> Self {
        Self(Mutex::new_in((), kernel).sleepable())
    }

    /// Takes the mutex, sleeping until it is free.
    ///
    /// # Errors
    ///
    /// [`Error::Deadlock`] if the calling thread already holds it.
    #[doc(alias = "mtx_lock")]
    #[track_caller]
    pub fn lock(&self) -> Result<(), Error> {
        if self.is_owned() {
            return Err(Error::Deadlock);
        }
        self.0.lock.acquire(self.0.kernel(), Location::caller());
        Ok(())
    }

    /// Takes the mutex if it is free, and says whether it did.
    #[doc(alias = "mtx_trylock")]
    #[must_use]
    #[track_caller]
    pub fn try_lock(&self) -> bool {
        self.0
            .lock
            .try_acquire(self.0.kernel(), false, Location::caller())
    }

    /// [`try_lock`](Self::try_lock), for a caller that will wait if it fails. It is not a stable interface.
    #[doc(hidden)]
    #[must_use]
    #[track_caller]
    pub fn lock_if_free(&self) -> bool {
        self.0
            .lock
            .try_acquire(self.0.kernel(), true, Location::caller())
    }

    /// Releases the mutex.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if the calling thread does not hold it.
    #[doc(alias = "mtx_unlock")]
    pub fn unlock(&self) -> Result<(), Error> {
        if !self.is_owned() {
            return Err(Error::Invalid("the thread does not hold this mutex"));
        }
        // In C the next holder may free the mutex, and its handle, while this call still runs.
        let kernel = self.0.kernel().clone();
        self.0.lock.release(&kernel);
        Ok(())
    }

    /// Whether the calling thread holds the mutex.
    #[doc(alias = "mtx_owned")]
    pub fn is_owned(&self) -> bool {
        self.0.is_owned()
    }
}

impl Drop for RawMutex {
    /// Its holder may drop it, and then holds it no longer.
    fn drop(&mut self) {
        if self.0.lock.owner.load(Relaxed) != 0 {
            let _ = self.unlock();
        }
    }
}
