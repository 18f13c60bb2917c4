//! A process puts itself under Valgrind, and reads its log.
//!
//! So only the programs that hold a machine are slowed, and not cargo, a shell or QEMU.

use std::{
    convert::Infallible,
    env,
    ffi::OsStr,
    fs::{self, File},
    hint::black_box,
    io::{self, Write},
    os::{
        fd::{AsRawFd, FromRawFd},
        unix::{ffi::OsStrExt, fs::FileExt, process::CommandExt},
    },
    process::{self, Command},
    ptr,
    sync::{LazyLock, Mutex, OnceLock},
};

use rustix::{
    fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create},
    io::{FdFlags, fcntl_setfd},
};

use super::requests;
use crate::spec::Spec;

/// The client request that only Valgrind answers with more than 0.
const IS_RUNNING: usize = 0x1001;
/// Gives the restarted program the descriptor of the log.
const LOG_VARIABLE: &str = "BUSDMA_VALGRIND_LOG";
/// In its place, has the program exit as soon as it has started.
const TRIAL: i32 = -1;

const OPTIONS: &[&str] = &[
    "--command-line-only=yes",
    "--tool=memcheck",
    "--quiet",
    "--vgdb=no",
    "--leak-check=no",
    "--run-libc-freeres=no",
    "--error-limit=no",
    "--default-suppressions=no",
    "--show-error-list=yes",
    // Only the addresses of its frames are used.
    "--read-inline-info=no",
    "--num-callers=20",
    // A word that holds one byte from the device counts.
    "--partial-loads-ok=no",
    // A freed buffer is recognised until this many more bytes have been freed.
    "--freelist-vol=100000000",
    "--freelist-big-blocks=0",
    // Drivers spin, have many threads, and resume from faults on their registers.
    "--fair-sched=yes",
    "--max-threads=4096",
    "--px-default=allregs-at-mem-access",
];

static LOG: OnceLock<File> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = before_main;

extern "C" fn before_main() {
    let outcome = match env::var(LOG_VARIABLE).ok().and_then(|it| it.parse().ok()) {
        Some(TRIAL) => process::exit(0),
        Some(descriptor) => adopt_log(descriptor),
        None if Spec::from_env().is_ok_and(|it| it.is_some_and(|it| it.watch_cpu)) => {
            restart_under_valgrind()
        }
        None => Ok(()),
    };
    if let Err(error) = outcome {
        let _ = writeln!(io::stderr(), "busdma: {error}");
        process::exit(2);
    }
}

fn adopt_log(descriptor: i32) -> io::Result<()> {
    // SAFETY: `restart` left the descriptor for this purpose, and the program has no threads yet.
    let log = unsafe {
        env::remove_var(LOG_VARIABLE);
        File::from_raw_fd(descriptor)
    };
    if requests::request(IS_RUNNING, [0; 3]) == 0 {
        return Err(io::Error::other(
            "`valgrind` started this program, but is not running it",
        ));
    }
    fcntl_setfd(&log, FdFlags::CLOEXEC)?;
    LOG.get_or_init(|| log);
    Ok(())
}

/// Unless the CPU is being watched already, starts this program again from its beginning, under
/// Valgrind, and does not return.
///
/// That happens before `main` if `BUSDMA_MACHINE` has the option `watch-cpu`, and otherwise when a machine
/// with that option is built. Call this earlier if the program would by then have done something that
/// it must not do twice.
///
/// # Errors
///
/// If Valgrind is not installed, or this is not Linux on x86-64 or AArch64.
pub fn restart_under_valgrind() -> io::Result<()> {
    // A static link takes only the objects that are referred to.
    black_box(&BEFORE_MAIN);
    if is_watching() {
        return Ok(());
    }
    check_debugging_information()?;
    let Err(error) = restart();
    let message =
        format!("watch-cpu cannot start valgrind: {error}; install the package `valgrind`");
    Err(io::Error::new(error.kind(), message))
}

/// Valgrind before 3.20 gives up on clang's DWARF 5, and says so only in its log, which nothing would read.
fn check_debugging_information() -> io::Result<()> {
    const SECTION: &[u8] = b".debug_str_offsets";
    let path = env::current_exe()?;
    // The sections' names lie at the end of the file, but for their headers.
    let (file, mut names) = (File::open(&path)?, vec![0; 1 << 14]);
    let start = file.metadata()?.len().saturating_sub(names.len() as u64);
    let len = file.read_at(&mut names, start)?;
    if !names[..len].windows(SECTION.len()).any(|it| it == SECTION) {
        return Ok(());
    }
    let mut trial = Command::new("valgrind");
    trial.args(["--tool=none", "--quiet"]).arg(&path);
    match trial.env(LOG_VARIABLE, TRIAL.to_string()).output() {
        Ok(output) if !output.status.success() => Err(io::Error::other(format!(
            "watch-cpu: this Valgrind cannot read the debugging information of {}; compile with -gdwarf-4, or install Valgrind 3.20 or later",
            path.display()
        ))),
        _ => Ok(()),
    }
}

fn restart() -> io::Result<Infallible> {
    // `exec` swaps the process's environment, so two threads could mix one's log with the other's arguments.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let log = memfd_create("valgrind's log", MemfdFlags::empty())?;
    let line = fs::read("/proc/self/cmdline")?;
    let arguments = line
        .strip_suffix(&[0])
        .unwrap_or(&line)
        .split(|&byte| byte == 0);
    let mut command = Command::new("valgrind");
    command
        .args(OPTIONS)
        .arg(format!("--log-fd={}", log.as_raw_fd()))
        .arg(env::current_exe()?)
        .args(arguments.skip(1).map(OsStr::from_bytes))
        .env(LOG_VARIABLE, log.as_raw_fd().to_string());
    // Valgrind runs one thread at a time anyway, and a repeated read does not say whose it is.
    if env::var_os("RUST_TEST_THREADS").is_none() {
        command.env("RUST_TEST_THREADS", "1");
    }
    Err(command.exec())
}

pub(crate) fn is_watching() -> bool {
    LOG.get().is_some()
}

/// Whether a live block of the heap is known to start at `address`.
pub(crate) fn starts_block(address: usize) -> bool {
    // In a static program Memcheck cannot replace the allocator, whose blocks then have no red zones.
    static IS_REPLACED: LazyLock<bool> = LazyLock::new(|| {
        // SAFETY: the block is freed once, and never touched.
        unsafe {
            let block = black_box(libc::malloc(1));
            let is_replaced =
                requests::is_allocated(block.addr()) && !requests::is_allocated(block.addr() + 1);
            libc::free(block);
            is_replaced
        }
    });
    // SAFETY: Memcheck's version only looks the address up in a table.
    *IS_REPLACED && unsafe { libc::malloc_usable_size(ptr::without_provenance_mut(address)) } != 0
}

/// The lines that this process adds to the log during `work`.
pub(super) fn logged_by(work: impl FnOnce()) -> Vec<String> {
    let read = || {
        let log = LOG.get().ok_or(io::ErrorKind::NotFound)?;
        let start = log.metadata()?.len();
        work();
        let mut bytes = vec![0; (log.metadata()?.len() - start) as usize];
        log.read_exact_at(&mut bytes, start)?;
        // The log lives in memory. A forked child shares it, and may be reading its last lines.
        let keep_size = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = fallocate(log, keep_size, 0, start.saturating_sub(1 << 24));
        io::Result::Ok(bytes)
    };
    let bytes = read().expect("the program leaves Valgrind's log open");
    let prefix = format!("=={}== ", process::id());
    let text = String::from_utf8_lossy(&bytes);
    let own = text.lines().filter_map(|line| line.strip_prefix(&prefix));
    own.map(String::from).collect()
}
