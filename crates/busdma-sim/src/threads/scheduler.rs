//! Linux's view of the program's threads, which covers those that never call `kthread`.

use std::{collections::BTreeMap, ffi::c_int, fs, mem::MaybeUninit, ptr};

/// The program's threads but the caller, each with how many times it has left a CPU.
///
/// Every one of them was blocked in a way that only another of them could end. So if two that are
/// taken one after the other are equal, all were blocked at once, and always will be.
#[derive(PartialEq)]
pub(super) struct Standstill(BTreeMap<i32, u64>);

impl Standstill {
    /// `is_a_test_harness` is asked if the main thread alone has a time-out. Rust's harness has one
    /// only to say that a test is slow.
    pub(super) fn observe(is_a_test_harness: impl Fn() -> bool) -> Option<Self> {
        let (own, main) = (own_id(), main_id());
        let mut threads = BTreeMap::new();
        let mut main_has_timeout = false;
        for entry in fs::read_dir("/proc/self/task").ok()? {
            let id: i32 = entry.ok()?.file_name().to_str()?.parse().ok()?;
            if id == own {
                continue;
            }
            let before = switches(id)?;
            match futex_wait(id)? {
                FutexWait::Endless => {}
                FutexWait::Timed if id == main => main_has_timeout = true,
                FutexWait::Timed => return None,
            }
            threads.insert(id, switches(id).filter(|&after| after == before)?);
        }
        let is_final = !handles_signals() && (!main_has_timeout || is_a_test_harness());
        is_final.then_some(Self(threads))
    }

    pub(super) fn threads(&self) -> impl Iterator<Item = i32> {
        self.0.keys().copied()
    }
}

fn own_id() -> i32 {
    // SAFETY: the call takes nothing, and cannot fail.
    unsafe { libc::gettid() }
}

fn main_id() -> i32 {
    std::process::id() as i32
}

fn read(id: i32, file: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/self/task/{id}/{file}")).ok()
}

pub(super) fn name_of(id: i32) -> String {
    match id == main_id() {
        true => "main".into(),
        false => read(id, "comm").unwrap_or_default().trim_end().into(),
    }
}

/// The calling thread's number and name.
pub(super) fn identify_caller() -> (i32, String) {
    let id = own_id();
    // In a C program, the main thread's handle would never be freed.
    let thread = (id != main_id()).then(std::thread::current);
    let whole_name = thread.and_then(|it| it.name().map(String::from));
    (id, whole_name.unwrap_or_else(|| name_of(id)))
}

fn switches(id: i32) -> Option<u64> {
    let status = read(id, "status")?;
    let counts = status
        .lines()
        .filter_map(|line| line.split_once("ctxt_switches:"));
    counts
        .map(|(_, count)| count.trim().parse::<u64>().ok())
        .reduce(|a, b| Some(a? + b?))?
}

enum FutexWait {
    Timed,
    Endless,
}

/// `None` unless the thread sleeps on a word that no other process can reach.
fn futex_wait(id: i32) -> Option<FutexWait> {
    // The call's number, and then its arguments.
    let text = read(id, "syscall")?;
    let mut words = text.split(' ');
    if words.next()?.parse() != Ok(libc::SYS_futex) {
        return None;
    }
    let mut argument = || u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
    let [address, operation, _, timeout] = [argument()?, argument()?, argument()?, argument()?];
    let operation = operation as c_int;
    let command = operation & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME);
    let waits = matches!(command, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET);
    let is_private = || operation & libc::FUTEX_PRIVATE_FLAG != 0 || is_in_private_memory(address);
    (waits && is_private()).then_some(match timeout {
        0 => FutexWait::Endless,
        _ => FutexWait::Timed,
    })
}

fn is_in_private_memory(address: u64) -> bool {
    let covers_privately = |line: &str| {
        let mut fields = line.split(' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let bound = |text| u64::from_str_radix(text, 16).ok();
        Some((bound(start)?..bound(end)?).contains(&address) && fields.next()?.ends_with('p'))
    };
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    maps.lines()
        .any(|line| covers_privately(line) == Some(true))
}

/// The signals that can come while every thread is blocked.
fn outside_signals() -> impl Iterator<Item = c_int> {
    use libc::*;
    let classic = [
        SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM, SIGCHLD, SIGCONT, SIGURG,
        SIGWINCH, SIGIO,
    ];
    classic.into_iter().chain(SIGRTMIN()..=SIGRTMAX())
}

/// A handler may wake a thread. This asks the C library and not `/proc`, to see through Valgrind.
fn handles_signals() -> bool {
    outside_signals().any(|signal| {
        let mut action = MaybeUninit::<libc::sigaction>::zeroed();
        // SAFETY: the call changes nothing, and zeros are a valid action if it fails.
        let handler = unsafe {
            libc::sigaction(signal, ptr::null(), action.as_mut_ptr());
            action.assume_init().sa_sigaction
        };
        ![libc::SIG_DFL, libc::SIG_IGN].contains(&handler)
    })
}

/// Leaves those signals to the program's own threads.
pub(super) fn block_outside_signals() {
    let mut set = MaybeUninit::uninit();
    // SAFETY: the first call initialises the set.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        outside_signals().for_each(|signal| _ = libc::sigaddset(set.as_mut_ptr(), signal));
        libc::pthread_sigmask(libc::SIG_BLOCK, set.as_ptr(), ptr::null_mut());
    }
}
