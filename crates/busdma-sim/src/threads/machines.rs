//! The machines whose checkers watch threads, and which threads each answers for.

use std::{
    backtrace::Backtrace,
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use kthread::{Kernel, Thread};
use parking_lot::Mutex;

use crate::{
    finding::{Finding, Kind},
    site::Site,
};

/// A machine, as the keeper of findings.
pub(crate) trait Judge: Send + Sync + 'static {
    /// Reports a mistake that is about no map.
    fn report(&self, kind: Kind, site: Site, message: &str, notes: &[String]);

    fn take_findings(&self) -> Vec<Finding>;

    /// For a driver that makes no more calls, because it spins on stale bytes.
    fn look_at_cpu(&self);

    /// As the program aborts, which it may do from inside the machine.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    fn last_findings(&self) -> Vec<Finding>;
}

/// Oldest first.
static MACHINES: Mutex<Vec<Weak<Watched>>> = Mutex::new(Vec::new());
static ANSWERS_FOR_ALL: AtomicBool = AtomicBool::new(false);

pub(super) struct Watched {
    pub(super) judge: Box<dyn Judge>,
    kernel: Kernel,
    /// Threads that this machine's have created, until they start.
    adopted: Mutex<Vec<Thread>>,
    /// Whether a `#[test]` made it, on a thread apart from the harness. Finding that out is slow, and seldom needed.
    made_by_a_test: LazyLock<bool, Box<dyn FnOnce() -> bool + Send>>,
}

/// Has the oldest machine answer for the threads that no other does.
pub fn answer_for_every_thread() {
    ANSWERS_FOR_ALL.store(true, Relaxed);
}

pub(super) fn all() -> Vec<Arc<Watched>> {
    MACHINES.lock().iter().filter_map(Weak::upgrade).collect()
}

/// The machine that answers for a thread: that of its kernel, or else the one that it or its
/// creators made.
pub(super) fn answering(thread: Option<&Thread>, made: &Weak<Watched>) -> Option<Arc<Watched>> {
    let all = all();
    let own = all
        .iter()
        .find(|it| Some(&it.kernel) == thread.map(Thread::kernel));
    let oldest = all.first().filter(|_| ANSWERS_FOR_ALL.load(Relaxed));
    own.cloned().or(made.upgrade()).or(oldest.cloned())
}

/// The machine that adopted `thread`, which is starting.
pub(super) fn adopter_of(thread: &Thread) -> Weak<Watched> {
    let claims = |machine: &&Arc<Watched>| {
        let mut adopted = machine.adopted.lock();
        adopted.extract_if(.., |it| it == thread).count() != 0
    };
    all()
        .iter()
        .find(claims)
        .map(Arc::downgrade)
        .unwrap_or_default()
}

impl Watched {
    pub(super) fn new(judge: Box<dyn Judge>, kernel: Kernel, on_main_thread: bool) -> Arc<Self> {
        let stack = (!on_main_thread).then(Backtrace::force_capture);
        let in_harness = || stack.is_some_and(|it| it.to_string().contains(" test::run_test"));
        let watched = Arc::new(Self {
            judge,
            kernel,
            adopted: Mutex::default(),
            made_by_a_test: LazyLock::new(Box::new(in_harness)),
        });
        let mut machines = MACHINES.lock();
        machines.retain(|it| it.strong_count() != 0);
        machines.push(Arc::downgrade(&watched));
        watched
    }

    pub(super) fn adopt(&self, thread: &Thread) {
        self.adopted.lock().push(thread.clone());
    }

    pub(super) fn is_made_by_a_test(&self) -> bool {
        *self.made_by_a_test
    }
}
