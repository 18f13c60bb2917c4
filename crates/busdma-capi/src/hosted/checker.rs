//! The program's simulated machines, which are judged when it exits.

use std::{
    collections::VecDeque,
    env,
    ffi::{c_int, c_void},
    hint::black_box,
    process, ptr,
    sync::{
        Mutex, MutexGuard, OnceLock,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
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

/// How many destroyed handles are kept, so that a use of one can be reported.
const MOST_GRAVES: usize = 1 << 14;

/// Each handle's address, and the function that frees it. The oldest comes first.
type Graves = VecDeque<(usize, unsafe fn(usize))>;

static GRAVES: Mutex<Graves> = Mutex::new(VecDeque::new());
static CHECKERS: Mutex<Vec<Checker>> = Mutex::new(Vec::new());
/// The process that started the first machine.
static PROCESS: OnceLock<u32> = OnceLock::new();
/// The last process to print a finding that no machine was there to keep.
static FAILED_PROCESS: AtomicU32 = AtomicU32::new(0);

/// It runs after `atexit` handlers and ordinary destructors, which may still clean up.
#[used]
#[cfg_attr(target_os = "linux", unsafe(link_section = ".fini_array.00100"))]
static AT_EXIT: extern "C" fn() = conclude;

/// The machine that the environment names. A wrong setting ends the program, as wrong usage.
pub(super) fn spec() -> Spec {
    let spec = Spec::from_env().map_err(|error| error.to_string());
    let spec = exit_status().and(spec).unwrap_or_else(|error| {
        log(format_args!("busdma: {error}"));
        process::exit(2)
    });
    spec.unwrap_or_default()
}

/// The status of a program that exits with findings. 0 stands for its own.
fn exit_status() -> Result<u8, String> {
    let Some(text) = env::var_os("BUSDMA_EXIT_STATUS").filter(|text| !text.is_empty()) else {
        return Ok(1);
    };
    let text = text.to_string_lossy();
    let complain = |_| format!("BUSDMA_EXIT_STATUS is `{text}`, but must be from 0 to 255");
    text.trim().parse().map_err(complain)
}

/// Fails the program at its exit, for a finding that no machine has.
pub(super) fn fail_at_exit() {
    // A static link takes only the objects that are referred to.
    black_box(&AT_EXIT);
    FAILED_PROCESS.store(process::id(), Relaxed);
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

    /// Takes over the `Arc` count of a handle that has been destroyed at `site`, and keeps it for a long while.
    pub(crate) fn keep_grave<T>(self, handle: *const T, site: Text) -> Grave {
        unsafe fn free<T>(address: usize) {
            // SAFETY: the entry was made from a count of an `Arc<T>`, and has just been removed.
            drop(unsafe { triomphe::Arc::<T>::from_raw(ptr::with_exposed_provenance(address)) });
        }
        let mut graves = lock(&GRAVES);
        graves.push_back((handle.expose_provenance(), free::<T>));
        let oldest = (graves.len() > MOST_GRAVES).then(|| graves.pop_front());
        drop(graves);
        if let Some((address, free)) = oldest.flatten() {
            // SAFETY: the two were stored together.
            unsafe { free(address) };
        }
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

pub(super) fn all() -> impl Iterator<Item = Checker> {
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
    all().for_each(|checker| _ = checker.with_machine(Machine::print_findings));
}

/// In a forked child, a lock may belong to a thread that did not come along.
fn lock_at_exit<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match PROCESS.get() == Some(&process::id()) {
        true => Some(lock(mutex)),
        false => mutex.try_lock().ok(),
    }
}

extern "C" fn conclude() {
    unsafe extern "C" {
        fn fflush(stream: *mut c_void) -> c_int;
        safe fn _exit(status: c_int) -> !;
    }
    let mut failed = FAILED_PROCESS.load(Relaxed) == process::id();
    let checkers = lock_at_exit(&CHECKERS).map(|all| all.clone());
    for checker in checkers.unwrap_or_default() {
        let machine = lock_at_exit(checker.0).and_then(|mut it| it.take());
        failed |= machine.is_some_and(|machine| machine.finish_and_print() != 0);
    }
    if let (true, status @ 1..) = (failed, exit_status().unwrap_or(1)) {
        // `exit` is under way, so only `_exit` can change the status, and that flushes nothing.
        // SAFETY: NULL stands for every stream.
        unsafe { fflush(ptr::null_mut()) };
        _exit(status.into());
    }
}
