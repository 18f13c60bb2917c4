//! The host on operating-system threads, and the process-wide kernel.

use core::any::Any;
use core::cell::RefCell;
use core::mem::ManuallyDrop;
use core::panic::AssertUnwindSafe;
use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::time::Duration;
use std::boxed::Box;
use std::io::{self, Write};
use std::sync::{LazyLock, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::time::Instant;
use std::{panic, thread};

use crate::host::OwnTask;
use crate::{Current, Error, Host, Kernel, Start, Task};

/// Below this, the standard library's own frames and a panic's report do not fit.
const MIN_STACK: usize = 64 << 10;

/// Found out by the first `spawn`, because that reads files and allocates, and `park` may not.
static SEVERAL_CPUS: OnceLock<bool> = OnceLock::new();

/// What other threads reach through a task's address.
#[repr(C)]
struct Parker {
    task: Task,
    token: AtomicBool,
    parked: Mutex<Option<thread::Thread>>,
}

impl Parker {
    /// A thread on another CPU often answers in less time than going to sleep would take.
    fn token_comes_soon(&self) -> bool {
        let spins = if SEVERAL_CPUS.get() == Some(&true) {
            100
        } else {
            0
        };
        for _ in 0..spins {
            if self.token.load(Relaxed) {
                break;
            }
            core::hint::spin_loop();
        }
        self.token.load(Relaxed)
    }

    fn parked(&self) -> MutexGuard<'_, Option<thread::Thread>> {
        self.parked.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

// Neither has a destructor, so both work while other thread-locals are being destroyed. Both
// own nothing between calls.
std::thread_local! {
    static PARKER: ManuallyDrop<Parker> = const {
        ManuallyDrop::new(Parker {
            task: Task::new(0),
            token: AtomicBool::new(false),
            parked: Mutex::new(None),
        })
    };
    /// Threads to wake once the spin lock is released. One woken sooner could preempt the
    /// holder, only to spin on its lock.
    static TO_WAKE: ManuallyDrop<RefCell<[Option<thread::Thread>; 16]>> =
        const { ManuallyDrop::new(RefCell::new([const { None }; 16])) };
}

/// The [`Host`] on the standard library's threads.
///
/// Every thread of the program can sleep, lock and join on it. It has no interrupts: a signal
/// handler must not call this crate. Stacks are at least 64 KiB. CPU binding needs Linux.
#[derive(Clone, Copy, Debug, Default)]
pub struct StdHost;

// SAFETY: each thread's task is in its own thread-local, which has no destructor and so lasts as
// long as the thread. Threads end only by returning, and every `StdHost` uses the same token.
unsafe impl Host for StdHost {
    fn spawn(&self, start: Start) -> Result<(), Error> {
        SEVERAL_CPUS
            .get_or_init(|| thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1));
        let mut builder = thread::Builder::new().name(start.name().replace('\0', " "));
        if let Some(size) = start.stack_size() {
            // Rounding a size near the top of the address space up to pages would overflow.
            builder = builder.stack_size(size.clamp(MIN_STACK, isize::MAX as usize));
        }
        let Some(cpu) = start.cpu() else {
            return builder
                .spawn(|| start.run())
                .map(drop)
                .map_err(|_| Error::NoMemory);
        };
        let (report, outcome) = mpsc::sync_channel(1);
        let spawned = builder.spawn(move || match bind_to(cpu) {
            Ok(()) => {
                let _ = report.send(Ok(()));
                start.run();
            }
            Err(error) => drop(report.send(Err((error, start)))),
        });
        match spawned.ok().and_then(|_| outcome.recv().ok()) {
            Some(bound) => bound.map_err(|(error, _start)| error),
            None => Err(Error::NoMemory),
        }
    }

    #[inline]
    fn current(&self) -> NonNull<Task> {
        PARKER.with(|parker| NonNull::from(&**parker).cast())
    }

    fn park(&self, deadline: Option<Duration>) {
        PARKER.with(|parker| {
            if !parker.token_comes_soon() {
                *parker.parked() = Some(thread::current());
                if !parker.token.load(Relaxed) {
                    match deadline {
                        Some(deadline) => thread::park_timeout(deadline.saturating_sub(self.now())),
                        None => thread::park(),
                    }
                }
                *parker.parked() = None;
            }
            parker.token.swap(false, Acquire);
        });
    }

    unsafe fn unpark(&self, task: NonNull<Task>) {
        // SAFETY: the task is from `current`, so it is the start of a live thread's `Parker`.
        let parker = unsafe { task.cast::<Parker>().as_ref() };
        parker.token.store(true, Release);
        let Some(thread) = parker.parked().take() else {
            return;
        };
        TO_WAKE.with(|to_wake| {
            match to_wake
                .borrow_mut()
                .iter_mut()
                .find(|place| place.is_none())
            {
                Some(place) => *place = Some(thread),
                None => thread.unpark(),
            }
        });
    }

    fn now(&self) -> Duration {
        static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
        EPOCH.elapsed()
    }

    fn mask_interrupts(&self) -> usize {
        0
    }

    unsafe fn restore_interrupts(&self, _saved: usize) {
        TO_WAKE.with(|to_wake| {
            let mut to_wake = to_wake.borrow_mut();
            to_wake
                .iter_mut()
                .map_while(Option::take)
                .for_each(|thread| thread.unpark());
        });
    }

    fn relax(&self, attempts: u32) {
        match attempts {
            ..64 => core::hint::spin_loop(),
            64..128 => thread::yield_now(),
            // Yielding never lets a holder of lower real-time priority run.
            _ => thread::sleep(Duration::from_micros(50)),
        }
    }

    fn unwind(&self, payload: Box<dyn Any + Send>) {
        if cfg!(panic = "unwind") {
            panic::resume_unwind(payload);
        }
    }

    fn is_unwinding(&self) -> bool {
        thread::panicking()
    }

    fn catch_unwind(&self, body: &mut dyn FnMut()) -> Result<(), Box<dyn Any + Send>> {
        panic::catch_unwind(AssertUnwindSafe(body))
    }
}

#[cfg(target_os = "linux")]
fn bind_to(cpu: usize) -> Result<(), Error> {
    use libc::c_ulong;

    const BITS: usize = c_ulong::BITS as usize;
    const NO_SUCH_CPU: Error = Error::Invalid("the thread cannot run on that CPU");

    // `cpu_set_t` stops at 1,024 CPUs, and Linux at 8,192.
    let mut mask = [0; 8192 / BITS];
    *mask.get_mut(cpu / BITS).ok_or(NO_SUCH_CPU)? = (1 as c_ulong) << (cpu % BITS);
    // SAFETY: the call reads only the given number of bytes, which is the mask's size.
    match unsafe { libc::sched_setaffinity(0, size_of_val(&mask), mask.as_ptr().cast()) } {
        0 => Ok(()),
        _ => Err(NO_SUCH_CPU),
    }
}

#[cfg(not(target_os = "linux"))]
fn bind_to(_cpu: usize) -> Result<(), Error> {
    Err(Error::Invalid("this system cannot bind a thread to a CPU"))
}

impl Kernel {
    /// A new kernel on [`StdHost`], with 4,096 sleep queues, that logs to standard error.
    ///
    /// # Panics
    ///
    /// If memory runs out.
    pub fn new() -> Self {
        let log = |line: core::fmt::Arguments<'_>| drop(writeln!(io::stderr(), "{line}"));
        let builder = Self::builder(StdHost).sleep_queues(4096).logger(log);
        builder.build().expect("no memory for a kernel")
    }

    /// The process-wide kernel, made by [`new`](Self::new) on first use.
    pub fn global() -> &'static Self {
        static GLOBAL: LazyLock<Kernel> = LazyLock::new(Kernel::new);
        &GLOBAL
    }
}

impl Default for Kernel {
    fn default() -> Self {
        Self::new()
    }
}

/// The calling thread, whichever kernel on [`StdHost`] created it; otherwise thread 0 of
/// [`Kernel::global`].
pub fn current() -> Current {
    let me = OwnTask::of(&StdHost).with_current(|me| me.cloned());
    me.unwrap_or_else(|| Kernel::global().current())
}

/// [`Current::suspend_check`] for code that was not passed the [`Current`]. It does nothing on a
/// thread that no kernel created.
#[inline]
pub fn suspend_check() {
    OwnTask::of(&StdHost).with_current(|me| me.map(Current::suspend_check));
}

/// [`Current::exit`] for code that was not passed the [`Current`].
///
/// # Panics
///
/// On a thread that no kernel created.
#[track_caller]
pub fn exit(code: i32) -> ! {
    current().exit(code)
}

/// [`Kernel::holds_mutex`] for every kernel on [`StdHost`]. It reads one thread-local.
pub fn holds_mutex() -> bool {
    OwnTask::of(&StdHost).holds_mutex()
}
