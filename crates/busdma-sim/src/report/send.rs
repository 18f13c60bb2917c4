//! The side of the process that holds a machine.

use std::{
    env,
    ffi::c_int,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    process,
    sync::{LazyLock, Once},
    time::SystemTime,
};

use super::{
    allowance::Allowance,
    record::{
        ALLOW_VARIABLE, EXITED, FOLDER_VARIABLE, QUIET_VARIABLE, Record, SEAL, TRACE_VARIABLE,
    },
};
use crate::{finding::Finding, trace::Trace};

static FOLDER: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    env::var_os(FOLDER_VARIABLE)
        .filter(|it| !it.is_empty())
        .map(PathBuf::from)
});

pub(crate) fn is_listening() -> bool {
    FOLDER.is_some()
}

/// Whether the command will print the findings, so that this process need not.
pub(crate) fn is_quiet() -> bool {
    is_listening() && env::var_os(QUIET_VARIABLE).is_some()
}

/// Shows findings that are still the command's to report. A test harness does not hold them back.
pub(crate) fn print(findings: &[Finding]) {
    for finding in findings.iter().filter(|_| !is_quiet()) {
        let _ = writeln!(io::stderr(), "{finding}\n");
    }
}

fn own_file(folder: &Path, extension: &str) -> PathBuf {
    // Process ids are used again within a long run.
    static BEGAN: LazyLock<u128> = LazyLock::new(|| {
        SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |it| it.as_nanos())
    });
    folder.join(format!("{}-{}.{extension}", process::id(), *BEGAN))
}

fn warn(error: &io::Error) {
    let _ = writeln!(
        io::stderr(),
        "busdma: cannot report to the folder in {FOLDER_VARIABLE}: {error}"
    );
}

pub(crate) fn send(record: impl FnOnce() -> Record) {
    let Some(folder) = &*FOLDER else { return };
    let line = serde_json::to_string(&record()).expect("a record is plain data") + "\n";
    // No descriptor is kept, because the program may close it or fork.
    let file = File::options()
        .append(true)
        .create(true)
        .open(own_file(folder, "jsonl"));
    if let Err(error) = file.and_then(|mut file| file.write_all(line.as_bytes())) {
        let unsealed = fs::remove_file(folder.join(SEAL));
        warn(&error);
        if unsealed.is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
            // Failing the run is the only way left to tell.
            process::abort();
        }
    }
}

/// A runner such as cargo turns a crash into an exit status, so a process says if it has not crashed.
pub(crate) fn tell_of_exit() {
    unsafe extern "C" {
        safe fn atexit(function: extern "C" fn()) -> c_int;
    }
    extern "C" fn tell() {
        if let Some(folder) = &*FOLDER {
            let _ = File::create(own_file(folder, EXITED));
        }
    }
    static ONCE: Once = Once::new();
    if is_listening() {
        ONCE.call_once(|| _ = atexit(tell));
    }
}

/// Takes back all that this process has sent, because it is about to start again.
pub(crate) fn withdraw() {
    if let Some(folder) = &*FOLDER {
        let _ = fs::remove_file(own_file(folder, "jsonl"));
    }
}

pub(crate) fn allowances() -> &'static [Allowance] {
    static ALLOWED: LazyLock<Vec<Allowance>> = LazyLock::new(|| {
        let text = env::var(ALLOW_VARIABLE).unwrap_or_default();
        text.lines().filter_map(|line| line.parse().ok()).collect()
    });
    if is_listening() { &ALLOWED } else { &[] }
}

pub(crate) fn trace() -> Option<Trace> {
    static TRACE: LazyLock<Option<Trace>> = LazyLock::new(|| {
        env::var_os(TRACE_VARIABLE)?;
        Trace::create(own_file(FOLDER.as_ref()?, "trace"))
            .inspect_err(warn)
            .ok()
    });
    TRACE.clone()
}
