//! What passes between the command and its processes.

use serde::{Deserialize, Serialize};

use crate::finding::Finding;

/// Names the folder.
pub const FOLDER_VARIABLE: &str = "BUSDMA_REPORT";
/// If set, each process also writes a trace there.
pub const TRACE_VARIABLE: &str = "BUSDMA_REPORT_TRACE";
/// If set, the processes leave it to the command to print their findings.
pub const QUIET_VARIABLE: &str = "BUSDMA_REPORT_QUIET";
/// Holds allowances, one a line.
pub const ALLOW_VARIABLE: &str = "BUSDMA_REPORT_ALLOW";

pub(super) const SEAL: &str = "nothing-lost";
/// The extension of the empty file that a process leaves beside its own as it calls `exit`.
pub(super) const EXITED: &str = "exited";

#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    StartedOn(String),
    /// The test cannot run on a machine that it has started: its name, and why.
    Skipped(String, String),
    /// Its count is that of the occurrences that have not been sent before.
    Found(Finding),
    /// The program has taken these occurrences, to judge them itself.
    Taken(Finding),
    /// The allocations and loads on one machine so far.
    Operations(u64),
    /// The first, second and last of them on each line of the driver.
    Samples(Vec<u64>),
    /// The place of the call that `fail-nth` has failed.
    Failed(String),
    /// The first call from this place in another language.
    Ran(String),
    /// The path of the program that the process runs.
    Program(std::path::PathBuf),
}
