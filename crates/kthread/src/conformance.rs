//! Checks that a [`Host`] keeps its contract, for a port to run at boot or in a test.
//!
//! They need no test harness, no preemption and no second CPU. They keep at most three threads
//! alive at once, and take well under a second on a host that passes. They cannot tell whether
//! [`Host::mask_interrupts`] really masks them.
//!
//! ```
//! # #[cfg(feature = "std")] {
//! # use kthread::{Kernel, StdHost as MyHost};
//! let kernel = Kernel::builder(MyHost).build().unwrap();
//! assert_eq!(kthread::conformance::run(&kernel), Ok(()));
//! # }
//! ```

use alloc::{boxed::Box, sync::Arc};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};
use core::time::Duration;

use crate::sync::SpinLock;
use crate::{Channel, Current, Error, Exit, Host, Kernel, Mutex, Thread};

/// Longer than any scheduler should keep a runnable thread waiting.
const PATIENCE: Duration = Duration::from_secs(3);
const MOMENT: Duration = Duration::from_millis(2);

/// The first check that a host failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{check}: {problem}")]
#[non_exhaustive]
pub struct Failure {
    /// The check's name.
    pub check: &'static str,
    /// What went wrong.
    pub problem: &'static str,
}

type Outcome = Result<(), &'static str>;
type Check = fn(&Kernel) -> Outcome;

/// Each check relies only on what those before it have shown.
const CHECKS: [(&str, Check); 10] = [
    ("clock", clock_advances),
    ("early token", early_token_is_kept),
    ("spawn", each_thread_has_its_own_task),
    ("unpark", unpark_wakes_a_parked_thread),
    ("stack size", impossible_stack_is_refused),
    ("cpu", impossible_cpu_is_refused),
    ("unwind", unwinding_is_caught),
    ("mutex", mutex_excludes),
    ("suspend", daemon_suspends_and_stops),
    ("reuse", ended_threads_are_reclaimed),
];

/// Runs every check on `kernel`'s host. Call it from a thread that may sleep.
///
/// # Errors
///
/// The first failure. Threads of the failed check may be left behind.
pub fn run(kernel: &Kernel) -> Result<(), Failure> {
    CHECKS
        .iter()
        .try_for_each(|&(check, run)| run(kernel).map_err(|problem| Failure { check, problem }))
}

fn ensure(holds: bool, problem: &'static str) -> Outcome {
    holds.then_some(()).ok_or(problem)
}

fn spawn(
    kernel: &Kernel,
    body: impl FnOnce(&Current) + Send + 'static,
) -> Result<Thread, &'static str> {
    kernel
        .spawn("conformance", body)
        .map_err(|_| "a thread with default settings was refused")
}

/// A sleep that nothing wakes.
fn pause(kernel: &Kernel, time: Duration) {
    let _ = kernel
        .sleep(Channel::of(&time), "pause")
        .timeout(time)
        .until(|| false);
}

/// Waits without relying on `unpark`.
fn poll(kernel: &Kernel, condition: impl Fn() -> bool) -> bool {
    let deadline = kernel.now() + PATIENCE;
    while !condition() && kernel.now() < deadline {
        pause(kernel, MOMENT);
    }
    condition()
}

fn join(thread: &Thread) -> Outcome {
    ensure(
        thread.join_timeout(PATIENCE) == Ok(Exit::Code(0)),
        "a thread did not finish",
    )
}

fn clock_advances(kernel: &Kernel) -> Outcome {
    let host = kernel.host();
    let mut last = host.now();
    let deadline = last + MOMENT;
    for _ in 0..10_000_000 {
        // A deadline in the past keeps a stopped clock from blocking this for ever.
        host.park(Some(last));
        let now = host.now();
        ensure(now >= last, "`now` went back")?;
        if now >= deadline {
            return Ok(());
        }
        last = now;
    }
    Err("`now` does not advance")
}

fn early_token_is_kept(kernel: &Kernel) -> Outcome {
    let host: &dyn Host = kernel.host();
    // SAFETY: the task is the caller's own, and the lock masks interrupts.
    SpinLock::new(()).with(host, |()| unsafe { host.unpark(host.current()) });
    let deadline = host.now() + PATIENCE;
    host.park(Some(deadline));
    ensure(
        host.now() < deadline,
        "`park` ignored an `unpark` that came before it",
    )
}

fn each_thread_has_its_own_task(kernel: &Kernel) -> Outcome {
    let task = |kernel: &Kernel| kernel.host().current().addr().get();
    let (mine, theirs) = (task(kernel), Arc::new(AtomicUsize::new(0)));
    let report = theirs.clone();
    let thread = spawn(kernel, move |me| report.store(task(me.kernel()), SeqCst))?;
    ensure(
        poll(kernel, || thread.exit_status().is_some()) && theirs.load(SeqCst) != 0,
        "the new thread never ran",
    )?;
    ensure(theirs.load(SeqCst) != mine, "two threads share a task")?;
    ensure(task(kernel) == mine, "a thread's task moved")
}

fn unpark_wakes_a_parked_thread(kernel: &Kernel) -> Outcome {
    let go = Arc::new(AtomicBool::new(false));
    let (channel, seen) = (Channel::of(&*go), go.clone());
    let thread = spawn(kernel, move |me| {
        let _ = me.kernel().sleep(channel, "go").until(|| seen.load(SeqCst));
    })?;
    poll(kernel, || {
        matches!(thread.state(), crate::State::Sleeping { .. })
    });
    pause(kernel, MOMENT);
    go.store(true, SeqCst);
    kernel.wakeup(channel);
    ensure(
        poll(kernel, || thread.exit_status().is_some()),
        "a parked thread was not woken",
    )
}

fn impossible_stack_is_refused(kernel: &Kernel) -> Outcome {
    let outcome = kernel
        .thread("conformance")
        .stack_size(usize::MAX)
        .spawn(|_| ());
    ensure(
        outcome == Err(Error::NoMemory),
        "a stack larger than memory did not give `NoMemory`",
    )?;
    ensure(
        poll(kernel, || {
            kernel
                .ps()
                .iter()
                .all(|(thread, _)| thread.name() != "conformance")
        }),
        "a refused `Start` was not dropped",
    )
}

fn impossible_cpu_is_refused(kernel: &Kernel) -> Outcome {
    let outcome = kernel.thread("conformance").cpu(usize::MAX).spawn(|_| ());
    ensure(
        matches!(outcome, Err(Error::Invalid(_))),
        "a CPU that does not exist did not give `Invalid`",
    )
}

fn unwinding_is_caught(kernel: &Kernel) -> Outcome {
    let host = kernel.host();
    let mut returns = 0;
    let caught = host.catch_unwind(&mut || {
        host.unwind(Box::new(7_u8));
        returns += 1;
    });
    match caught {
        Ok(()) => ensure(
            returns == 1,
            "`catch_unwind` did not run its body once, or hid an unwind",
        ),
        Err(payload) => ensure(payload.downcast_ref() == Some(&7_u8), "the payload changed"),
    }
}

fn mutex_excludes(kernel: &Kernel) -> Outcome {
    const ROUNDS: usize = 10;
    let count = Arc::new(Mutex::new_in(0, kernel));
    let add = |count: Arc<Mutex<usize>>| {
        move |me: &Current| {
            for _ in 0..ROUNDS {
                let mut count = count.lock();
                let before = *count;
                // Sleeping with the mutex forces contention even without preemption.
                pause(me.kernel(), MOMENT / 10);
                *count = before + 1;
            }
        }
    };
    let threads = [
        spawn(kernel, add(count.clone()))?,
        spawn(kernel, add(count.clone()))?,
    ];
    threads.iter().try_for_each(join)?;
    ensure(
        *count.lock() == 2 * ROUNDS,
        "an update under a mutex was lost",
    )
}

fn daemon_suspends_and_stops(kernel: &Kernel) -> Outcome {
    let daemon = spawn(kernel, |me| {
        while me.keep_running() {
            let _ = me
                .kernel()
                .sleep(Channel::of(me), "idle")
                .suspendable()
                .wait();
        }
    })?;
    for _ in 0..20 {
        ensure(daemon.suspend(PATIENCE).is_ok(), "a daemon did not suspend")?;
        ensure(daemon.resume().is_ok(), "a daemon did not resume")?;
    }
    ensure(daemon.request_stop().is_ok(), "a daemon refused to stop")?;
    join(&daemon)
}

fn ended_threads_are_reclaimed(kernel: &Kernel) -> Outcome {
    (0..100).try_for_each(|_| join(&spawn(kernel, |_| ())?))
}
