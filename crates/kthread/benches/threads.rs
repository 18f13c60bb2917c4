//! This crate beside the standard library, in one run.
//!
//! With no arguments it prints one JSON object. Each `*_ratio` is the median, over interleaved
//! rounds, of the first time over the second; the `*_ns` are median times of one operation.
//!
//! `suspend-check N` runs N suspend checks with nothing pending, for an instruction counter:
//! subtract the totals for two N. `free-suspend-check N` does so for `kthread::suspend_check`.

use std::hint::black_box;
use std::process::ExitCode;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Instant;
use std::{env, thread};

use kthread::{Channel, Current, Kernel, State};

const ROUNDS: usize = 41;

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    match arguments.as_slice() {
        [] => {
            let fields = [create_and_join(), suspend_and_resume(), wakeup_in_a_crowd()];
            println!("{{{}}}", fields.join(", "));
        }
        [mode, count] if mode == "suspend-check" && count.parse::<u64>().is_ok() => {
            repeat(count, Current::suspend_check);
        }
        [mode, count] if mode == "free-suspend-check" && count.parse::<u64>().is_ok() => {
            repeat(count, |_| kthread::suspend_check());
        }
        _ => {
            eprintln!("usage: threads [suspend-check N | free-suspend-check N]");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}

fn repeat(count: &str, check: impl Fn(&Current) + Send + 'static) {
    let count: u64 = count.parse().unwrap();
    // `black_box` keeps the compiler from hoisting any part of the check out of the loop.
    let thread = Kernel::global().spawn("checker", move |me| {
        (0..count).for_each(|_| check(black_box(me)))
    });
    thread.unwrap().join().unwrap();
}

/// Nanoseconds for one `operation`.
fn time(repeats: u32, mut operation: impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..repeats).for_each(|_| operation());
    start.elapsed().as_secs_f64() * 1e9 / f64::from(repeats)
}

/// Times two things in turn, swapping which goes first, and gives three JSON fields.
fn compare(name: &str, labels: [&str; 2], sides: [&dyn Fn() -> f64; 2]) -> String {
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|round| {
            let mut times = [0.0; 2];
            for side in [round % 2, 1 - round % 2] {
                times[side] = sides[side]();
            }
            times
        })
        .collect();
    let median = |value: fn(&[f64; 2]) -> f64| {
        let mut values: Vec<_> = rounds.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        values[ROUNDS / 2]
    };
    format!(
        r#""{name}_ratio": {:.3}, "{name}_{}_ns": {:.1}, "{name}_{}_ns": {:.1}"#,
        median(|times| times[0] / times[1]),
        labels[0],
        median(|times| times[0]),
        labels[1],
        median(|times| times[1]),
    )
}

fn create_and_join() -> String {
    let kernel = Kernel::new();
    let ours = || time(200, || drop(kernel.spawn("worker", |_| ()).unwrap().join()));
    // Both sides name their threads, which costs a system call.
    let named = || thread::Builder::new().name("worker".into());
    let theirs = || time(200, || named().spawn(|| ()).unwrap().join().unwrap());
    compare("create_join", ["kthread", "std"], [&ours, &theirs])
}

/// Suspension as one would write it with the standard library, lock-free fast path included.
#[derive(Default)]
struct Gate {
    requested: AtomicBool,
    stopped: Mutex<bool>,
    changed: Condvar,
}

impl Gate {
    fn check(&self) {
        if self.requested.load(Acquire) {
            let mut stopped = self.stopped.lock().unwrap();
            *stopped = true;
            self.changed.notify_all();
            *self
                .changed
                .wait_while(stopped, |_| self.requested.load(Relaxed))
                .unwrap() = false;
        }
    }

    fn suspend(&self) {
        let stopped = self.stopped.lock().unwrap();
        self.requested.store(true, Release);
        drop(self.changed.wait_while(stopped, |stopped| !*stopped));
    }

    fn resume(&self) {
        let stopped = self.stopped.lock().unwrap();
        self.requested.store(false, Release);
        drop(stopped);
        self.changed.notify_all();
    }
}

/// One round trip: suspend a busy worker, resume it, and see it run again.
fn round_trips(laps: &AtomicU64, suspend: impl Fn(), resume: impl Fn()) -> f64 {
    time(200, || {
        suspend();
        let before = laps.load(Relaxed);
        resume();
        while laps.load(Relaxed) == before {
            thread::yield_now();
        }
    })
}

fn lap(laps: &AtomicU64) {
    laps.fetch_add(1, Relaxed);
    // Without this, a round trip on one CPU would measure the scheduler's time slice.
    thread::yield_now();
}

fn suspend_and_resume() -> String {
    let kernel = Kernel::new();
    let ours = || {
        let laps = Arc::new(AtomicU64::new(0));
        let counted = laps.clone();
        let worker = kernel.spawn("worker", move |me| {
            while me.keep_running() {
                lap(&counted);
            }
        });
        let worker = worker.unwrap();
        let time = round_trips(
            &laps,
            || worker.suspend(None).unwrap(),
            || worker.resume().unwrap(),
        );
        worker.request_stop().unwrap();
        worker.join().unwrap();
        time
    };
    let theirs = || {
        let (gate, laps, done) = (Gate::default(), AtomicU64::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    gate.check();
                    lap(&laps);
                }
            });
            let time = round_trips(&laps, || gate.suspend(), || gate.resume());
            done.store(true, Relaxed);
            time
        })
    };
    compare("suspend_resume", ["kthread", "condvar"], [&ours, &theirs])
}

/// A kernel with `count` threads asleep, each on a channel of its own.
fn crowd(count: usize) -> Kernel {
    let kernel = Kernel::new();
    for _ in 0..count {
        let sleeper = kernel.thread("sleeper").stack_size(64 << 10).spawn(|me| {
            let _ = me.kernel().sleep(me.thread().channel(), "idle").wait();
        });
        let sleeper = sleeper.unwrap();
        while !matches!(sleeper.state(), State::Sleeping { .. }) {
            thread::yield_now();
        }
    }
    kernel
}

/// Wakes channels that have no sleeper, so that no context switch hides the cost of the search.
fn wakeup_in_a_crowd() -> String {
    let objects = [0_u64; 256];
    let wakeups = |kernel: &Kernel| {
        let mut channels = objects.iter().map(Channel::of).cycle();
        time(100_000, || {
            assert_eq!(kernel.wakeup(channels.next().unwrap()), 0)
        })
    };
    let (many, few) = (crowd(2000), crowd(10));
    compare(
        "wakeup",
        ["2000_sleepers", "10_sleepers"],
        [&|| wakeups(&many), &|| wakeups(&few)],
    )
}
