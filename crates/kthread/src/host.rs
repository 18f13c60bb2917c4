//! What this crate needs from a scheduler.

use alloc::boxed::Box;
use core::any::Any;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use crate::{Current, Error, Start};

/// A scheduler: it creates threads, blocks and wakes them, and tells the time.
///
/// An interrupt handler that calls [`Kernel::wakeup`](crate::Kernel::wakeup) reaches only
/// [`mask_interrupts`](Self::mask_interrupts), [`relax`](Self::relax), [`unpark`](Self::unpark)
/// and [`restore_interrupts`](Self::restore_interrupts). Those four and [`now`](Self::now) must
/// neither sleep nor allocate where there are interrupts.
///
/// # Safety
///
/// - [`current`](Self::current) gives each thread a [`Task`] that no other live thread has, the
///   same on every call, which stays in place until that thread ends.
/// - A thread ends, and its stack is reused, only after every call that it made into this crate
///   has returned or unwound.
/// - [`spawn`](Self::spawn) runs its [`Start`] on a new thread or not at all.
/// - Hosts that share a `Task` also share its wake token.
/// - Only [`unwind`](Self::unwind) unwinds.
pub unsafe trait Host: Send + Sync + 'static {
    /// Creates a thread that calls [`Start::run`] with interrupts enabled, and ends when that
    /// returns. It honours [`Start::stack_size`] and [`Start::cpu`].
    ///
    /// Dropping a `Start` may sleep, so do not drop it under the scheduler's lock.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`] without room for the thread or its stack, and [`Error::Invalid`] for
    /// a CPU that it cannot be bound to. `start` has then been dropped.
    fn spawn(&self, start: Start) -> Result<(), Error>;

    /// The calling thread's task. The host's own threads, such as the boot thread, have one too.
    fn current(&self) -> NonNull<Task>;

    /// Blocks until the calling thread has a wake token, and takes it; or until
    /// [`now`](Self::now) reaches `deadline`. It may return early for no reason.
    ///
    /// Never called between `mask_interrupts` and `restore_interrupts`.
    fn park(&self, deadline: Option<Duration>);

    /// Gives `task`'s thread its wake token, whether or not it is parked yet. Tokens do not add
    /// up. What the caller wrote before is visible to the thread once it takes the token.
    ///
    /// A spin lock is held, so this must not switch threads.
    ///
    /// # Safety
    ///
    /// `task` came from [`current`](Self::current), its thread stays alive during the call, and
    /// the call is made between `mask_interrupts` and `restore_interrupts`.
    unsafe fn unpark(&self, task: NonNull<Task>);

    /// The time since some fixed moment. It never goes back.
    fn now(&self) -> Duration;

    /// Holds off interrupts and preemption on this CPU, and returns what
    /// [`restore_interrupts`](Self::restore_interrupts) needs to undo that. They may be off already.
    fn mask_interrupts(&self) -> usize;

    /// Undoes [`mask_interrupts`](Self::mask_interrupts).
    ///
    /// # Safety
    ///
    /// `saved` came from the caller's latest `mask_interrupts` that has not been undone.
    unsafe fn restore_interrupts(&self, saved: usize);

    /// Waits a moment for a spin lock that the caller has failed to take `attempts` times. A host
    /// that cannot hold off preemption lets the lock's holder run here.
    fn relax(&self, attempts: u32) {
        let _ = attempts;
        core::hint::spin_loop();
    }

    /// Unwinds the calling thread with `payload`, or returns if the host cannot unwind.
    fn unwind(&self, payload: Box<dyn Any + Send>) {
        drop(payload);
    }

    /// Whether the calling thread is unwinding, and so must not begin to again.
    fn is_unwinding(&self) -> bool {
        false
    }

    /// Calls `body` once, and stops any unwinding that leaves it.
    ///
    /// # Errors
    ///
    /// The payload of the panic or of [`unwind`](Self::unwind).
    fn catch_unwind(&self, body: &mut dyn FnMut()) -> Result<(), Box<dyn Any + Send>> {
        body();
        Ok(())
    }
}

/// The words that a [`Host`] keeps for this crate in each of its threads.
///
/// For hosts written in C: it is four pointer-sized words, the id and then three zeros, and
/// needs no destruction.
#[derive(Debug)]
#[repr(C)]
pub struct Task {
    id: usize,
    /// Null, or the `Current` in the frame of the `Start::run` that this thread is inside.
    running: AtomicPtr<Current>,
    mutexes_held: AtomicUsize,
    _reserved: usize,
}

impl Task {
    /// A task for a new thread. `id` is the host's own, such as an index or an address.
    pub const fn new(id: usize) -> Self {
        Self {
            id,
            running: AtomicPtr::new(ptr::null_mut()),
            mutexes_held: AtomicUsize::new(0),
            _reserved: 0,
        }
    }

    /// The id given to [`new`](Self::new).
    pub const fn id(&self) -> usize {
        self.id
    }
}

/// The calling thread's own task. It is not `Send`, so the task outlives it.
#[derive(Clone, Copy)]
pub(crate) struct OwnTask(NonNull<Task>);

impl OwnTask {
    #[inline]
    pub(crate) fn of(host: &(impl Host + ?Sized)) -> Self {
        Self(host.current())
    }

    #[inline]
    fn task(&self) -> &Task {
        // SAFETY: `Host` keeps a task in place until its thread, the calling one, ends.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn as_ptr(self) -> NonNull<Task> {
        self.0
    }

    /// Calls `f` with the kernel thread that the caller is, if it is one.
    #[inline]
    pub(crate) fn with_current<R>(self, f: impl FnOnce(Option<&Current>) -> R) -> R {
        // SAFETY: `run_as` sets the pointer only while its borrow lasts, further up this stack.
        f(unsafe { self.task().running.load(Relaxed).as_ref() })
    }

    /// Calls `f` as the kernel thread `current`.
    pub(crate) fn run_as<R>(self, current: &Current, f: impl FnOnce() -> R) -> R {
        let running = &self.task().running;
        running.store(ptr::from_ref(current).cast_mut(), Relaxed);
        let _clear = crate::sync::defer(|| running.store(ptr::null_mut(), Relaxed));
        f()
    }

    pub(crate) fn holds_mutex(self) -> bool {
        self.task().mutexes_held.load(Relaxed) != 0
    }

    pub(crate) fn count_mutexes(self, change: isize) {
        // Only this thread writes the count, so it needs no read-modify-write.
        let held = &self.task().mutexes_held;
        held.store(held.load(Relaxed).saturating_add_signed(change), Relaxed);
    }
}
