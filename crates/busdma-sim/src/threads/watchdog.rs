//! The thread that looks for deadlocks while any machine lives, and ends a program that would hang.

use std::{
    collections::HashSet,
    io::{self, Write},
    mem, process,
    sync::{
        Arc, Weak,
        atomic::Ordering::Relaxed,
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use kthread::Kernel;
use parking_lot::Mutex;

#[cfg(target_os = "linux")]
use super::scheduler::{self, Standstill};
use super::{
    activity::{self, RECORDING},
    deadlock::Waits,
    events,
    machines::{self, Judge, Watched},
};
use crate::{cpu, report, valgrind};

/// How soon a deadlock is seen. No verdict depends on it.
const PERIOD: Duration = Duration::from_millis(200);
/// The CPU's reads are looked at once in so many periods.
const PERIODS_PER_LOOK: u64 = 5;

/// While this lives, a machine's checker watches threads.
pub(crate) struct Watch {
    _watchdog: Arc<Watchdog>,
    _machine: Arc<Watched>,
}

impl Watch {
    pub(crate) fn new(judge: impl Judge, kernel: &Kernel) -> io::Result<Self> {
        RECORDING.store(true, Relaxed);
        kthread::watch::install(events::record);
        #[cfg(target_os = "linux")]
        if watches_cpu() {
            super::aborts::report_reads_at_abort();
        }
        let on_main_thread = activity::with_own(|own| own.name == "main") == Some(true);
        let machine = Watched::new(Box::new(judge), kernel.clone(), on_main_thread);
        activity::with_own(|own| own.made = Arc::downgrade(&machine));
        Ok(Self {
            _watchdog: Watchdog::shared()?,
            _machine: machine,
        })
    }
}

struct Watchdog {
    /// The thread ends when the sender goes.
    running: Option<(Sender<()>, JoinHandle<()>)>,
    process: u32,
}

impl Watchdog {
    fn shared() -> io::Result<Arc<Self>> {
        static SHARED: Mutex<Weak<Watchdog>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock();
        if let Some(known) = shared.upgrade().filter(|it| it.process == process::id()) {
            return Ok(known);
        }
        let (keep, stop) = mpsc::channel();
        let builder = thread::Builder::new().name("busdma-watchdog".into());
        let new = Arc::new(Self {
            running: Some((keep, builder.spawn(move || patrol(&stop))?)),
            process: process::id(),
        });
        *shared = Arc::downgrade(&new);
        Ok(new)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        match self.running.take() {
            Some((keep, thread)) if self.process == process::id() => {
                drop(keep);
                let _ = thread.join();
            }
            // A forked child has no such thread.
            inherited => mem::forget(inherited),
        }
    }
}

fn watches_cpu() -> bool {
    valgrind::is_watching() || cpu::IS_INSTRUMENTED.load(Relaxed)
}

fn patrol(stop: &Receiver<()>) {
    #[cfg(target_os = "linux")]
    scheduler::block_outside_signals();
    let (mut reported, mut periods) = (HashSet::new(), 0);
    while stop.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
        periods += 1;
        if periods % PERIODS_PER_LOOK == 0 && watches_cpu() {
            for machine in machines::all() {
                machine.judge.look_at_cpu();
            }
        }
        look_for_rings(&mut reported);
        #[cfg(target_os = "linux")]
        look_for_standstill(stop, !reported.is_empty());
    }
}

/// A ring is a deadlock whatever the other threads do. The program goes on unless one of its own
/// threads is caught.
fn look_for_rings(reported: &mut HashSet<Vec<String>>) {
    let waits = Waits::now();
    let mut hangs = false;
    for (index, activity) in waits.threads.iter().enumerate() {
        let Some(ring) = waits.ring_behind(index) else {
            continue;
        };
        let Some(machine) = ring.iter().find_map(|&it| waits.threads[it].machine()) else {
            continue;
        };
        if reported.insert(ring.iter().filter_map(|&it| waits.describe(it)).collect()) {
            let names = ring
                .iter()
                .map(|&it| format!("`{}`", waits.threads[it].name));
            let names = names.collect::<Vec<_>>().join(" and ");
            let message = format!("the threads {names} wait for each other");
            waits.report(&machine, ring.last().copied(), &message, &ring, &[]);
        }
        hangs |= activity.thread.is_none();
    }
    if hangs {
        end_program();
    }
}

/// A ring that has been reported is taken for the cause.
#[cfg(target_os = "linux")]
fn look_for_standstill(stop: &Receiver<()>, is_explained: bool) {
    let is_a_test_harness = || machines::all().iter().any(|it| it.is_made_by_a_test());
    let Some(standstill) = Standstill::observe(is_a_test_harness) else {
        return;
    };
    let waits = Waits::now();
    if Standstill::observe(is_a_test_harness).as_ref() != Some(&standstill) {
        return;
    }
    // The last machine has gone meanwhile, and the thread that dropped it waits for this one.
    if stop.try_recv() == Err(mpsc::TryRecvError::Disconnected) {
        return;
    }
    let culprit = waits.culprit();
    let machine = culprit.and_then(|it| waits.threads[it].machine());
    let Some(machine) = machine.or(machines::all().into_iter().next()) else {
        return;
    };
    if !is_explained {
        let is_told = |id| (waits.threads.iter()).any(|it| it.id == id && it.wait.is_some());
        let others = standstill.threads().filter(|&id| !is_told(id));
        let others = others.map(|id| format!("`{}` waits outside kthread", scheduler::name_of(id)));
        let message =
            "every thread waits with no time-out, and nothing is left that could wake one";
        let all = Vec::from_iter(0..waits.threads.len());
        waits.report(&machine, culprit, message, &all, &Vec::from_iter(others));
    }
    end_program();
}

/// The stuck threads cannot be unwound, and a test harness would keep what `eprintln!` wrote.
fn end_program() -> ! {
    let mut errors = io::stderr();
    for machine in machines::all() {
        report::print(&machine.judge.take_findings());
    }
    let _ = writeln!(errors, "busdma: ending the program, which is deadlocked");
    process::abort()
}
