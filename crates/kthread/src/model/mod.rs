//! Model checks: loom runs the crate's own code through every interleaving, up to a bound on
//! preemptions. A lost wakeup shows as a deadlock.
//!
//!     RUSTFLAGS="--cfg loom" cargo test -p kthread --lib --no-default-features --target-dir target/loom

mod races;

use core::ptr::NonNull;
use core::time::Duration;

use loom::sync::{Condvar, Mutex};

use crate::{Error, Host, Kernel, Start, Task};

/// Stands in for the spin lock, whose retries would multiply the interleavings without adding
/// any. The real one has a model of its own.
pub(crate) struct SpinLock<T>(Mutex<T>);

impl<T> SpinLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(crate) fn with<R>(&self, _: &dyn Host, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.0.lock().unwrap())
    }
}

#[repr(C)]
struct Parker {
    task: Task,
    token: Mutex<bool>,
    changed: Condvar,
}

loom::thread_local! {
    static PARKER: std::boxed::Box<Parker> = std::boxed::Box::new(Parker {
        task: Task::new(0),
        token: Mutex::new(false),
        changed: Condvar::new(),
    });
}

/// Time stands still, and `park` never returns early, so no lost wakeup can hide.
struct LoomHost;

// SAFETY: each loom thread's task is in its own thread-local, and threads end only by returning.
unsafe impl Host for LoomHost {
    fn spawn(&self, start: Start) -> Result<(), Error> {
        let builder = loom::thread::Builder::new().stack_size(1 << 15);
        builder
            .spawn(|| start.run())
            .map(drop)
            .map_err(|_| Error::NoMemory)
    }

    fn current(&self) -> NonNull<Task> {
        PARKER.with(|parker| NonNull::from(&**parker).cast())
    }

    fn park(&self, _: Option<Duration>) {
        // SAFETY: the calling thread's own task starts its `Parker`.
        let parker = unsafe { self.current().cast::<Parker>().as_ref() };
        let mut token = parker.token.lock().unwrap();
        while !*token {
            token = parker.changed.wait(token).unwrap();
        }
        *token = false;
    }

    unsafe fn unpark(&self, task: NonNull<Task>) {
        // SAFETY: the task is from `current`, so it starts a live thread's `Parker`.
        let parker = unsafe { task.cast::<Parker>().as_ref() };
        *parker.token.lock().unwrap() = true;
        parker.changed.notify_one();
    }

    fn now(&self) -> Duration {
        Duration::ZERO
    }

    fn mask_interrupts(&self) -> usize {
        0
    }

    unsafe fn restore_interrupts(&self, _: usize) {}

    fn relax(&self, _: u32) {
        loom::thread::yield_now();
    }
}

/// `LOOM_MAX_PREEMPTIONS` overrides `preemptions`.
fn check(preemptions: usize, scenario: fn(&Kernel)) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 10_000;
    model.check(move || {
        // loom needs each run to repeat the last, which hashing addresses would not.
        let kernel = Kernel::builder(LoomHost).sleep_queues(1).build().unwrap();
        let builder = loom::thread::Builder::new().stack_size(1 << 15);
        builder.spawn(move || scenario(&kernel)).unwrap();
    });
}
