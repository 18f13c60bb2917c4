//! The program's simulated machines, which are judged when it exits.

use std::{
    hint::black_box,
    process,
    sync::{Mutex, MutexGuard, OnceLock},
};

use busdma::{Tag, raw::RawMap};
use busdma_sim::{Finding, Kind, Machine, Spec};

use super::{lock, log};
use crate::abi::Text;

/// A machine, until the program exits.
#[derive(Clone, Copy)]
pub(crate) struct Checker(&'static Mutex<Option<Machine>>);

/// Where a map or a tag was destroyed.
pub(crate) struct Grave(Option<Box<str>>);

static GRAVES: Mutex<Vec<usize>> = Mutex::new(Vec::new());
static CHECKERS: Mutex<Vec<Checker>> = Mutex::new(Vec::new());
/// The process that started the first machine.
static PROCESS: OnceLock<u32> = OnceLock::new();

/// It runs after `atexit` handlers and ordinary destructors, which may still clean up.
#[used]
#[cfg_attr(target_os = "linux", unsafe(link_section = ".fini_array.00100"))]
static AT_EXIT: extern "C" fn() = conclude;

/// The machine that the environment names. A wrong name ends the program, as wrong usage.
pub(super) fn spec() -> Spec {
    let spec = Spec::from_env().unwrap_or_else(|error| {
        log(format_args!("busdma: {error}"));
        process::exit(2)
    });
    spec.unwrap_or_default()
}

impl Checker {
    pub(super) fn new(machine: Machine) -> Self {
        // A static link takes only the objects that are referred to.
        black_box(&AT_EXIT);
        PROCESS.get_or_init(process::id);
        busdma_sim::threads::answer_for_every_thread();
        let checker = Self(Box::leak(Box::new(Mutex::new(Some(machine)))));
        lock(&CHECKERS).push(checker);
        checker
    }

    pub(super) fn with_machine<T>(self, work: impl FnOnce(&Machine) -> T) -> Option<T> {
        lock(self.0).as_ref().map(work)
    }

    pub(crate) fn blame<T>(self, site: Text, call: impl FnOnce() -> T) -> T {
        let site = site.bytes().unwrap_or(b"a call through a function pointer");
        busdma_sim::blame(&String::from_utf8_lossy(site), call)
    }

    pub(crate) fn wrong_tag(self, tag: &Tag, map: &RawMap) {
        self.with_machine(|machine| machine.check_tag(tag, map));
    }

    pub(crate) fn refused_destroy(self, map: &RawMap) {
        self.with_machine(|machine| machine.note_refused_destroy(map));
    }

    /// Keeps a handle that has been destroyed at `site` for good, where a leak checker can find it.
    pub(crate) fn keep_grave<T>(self, handle: *const T, site: Text) -> Grave {
        lock(&GRAVES).push(handle.expose_provenance());
        Grave(site.get().map(Into::into))
    }

    pub(crate) fn used_after_destroy(self, what: &str, Grave(site): &Grave) {
        let message = format!("a {what} was used after it had been destroyed");
        let notes = Vec::from_iter(
            site.iter()
                .map(|site| format!("it was destroyed at {site}")),
        );
        self.with_machine(|machine| machine.report(Kind::UseAfterDestroy, &message, &notes));
    }

    pub(crate) fn default_lock(self, map: &RawMap) {
        self.with_machine(|machine| machine.report_default_lock(map));
    }
}

fn all() -> impl Iterator<Item = Checker> {
    lock(&CHECKERS).clone().into_iter()
}

/// The machine that is told of mistakes that concern none in particular.
pub(super) fn first() -> Option<Checker> {
    all().next()
}

pub(super) fn take_findings() -> Vec<Finding> {
    let each = all().filter_map(|checker| checker.with_machine(Machine::take_findings));
    each.flatten().collect()
}

pub(super) fn print(finding: &Finding) {
    log(format_args!("{finding}\n"));
}

pub(super) fn print_findings() {
    take_findings().iter().for_each(print);
}

/// In a forked child, a lock may belong to a thread that did not come along.
fn lock_at_exit<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match PROCESS.get() == Some(&process::id()) {
        true => Some(lock(mutex)),
        false => mutex.try_lock().ok(),
    }
}

extern "C" fn conclude() {
    let checkers = lock_at_exit(&CHECKERS).map(|all| all.clone());
    for checker in checkers.unwrap_or_default() {
        let machine = lock_at_exit(checker.0).and_then(|mut it| it.take());
        machine.into_iter().for_each(Machine::finish_and_print);
    }
}
