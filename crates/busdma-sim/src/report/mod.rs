//! How a process tells `busdma check` what it found. Not a stable interface.
//!
//! The command names a folder in the environment. Each process appends a line of JSON to a file of its
//! own there as soon as it has something to say, so that a crash loses nothing. A process that cannot
//! write removes the folder's seal, which takes no space, and the run is then not called clean.

mod allowance;
mod collect;
mod send;

pub use allowance::Allowance;
pub use collect::{Report, collect, is_sealed, merge, seal};
pub(crate) use send::{is_allowed, is_listening, send, tell_of_exit, trace, withdraw};
use serde::{Deserialize, Serialize};

use crate::Finding;

/// Names the folder.
pub const FOLDER_VARIABLE: &str = "BUSDMA_REPORT";
/// If set, each process also writes a trace there.
pub const TRACE_VARIABLE: &str = "BUSDMA_REPORT_TRACE";
/// Holds [`Allowance`]s, one a line.
pub const ALLOW_VARIABLE: &str = "BUSDMA_REPORT_ALLOW";

const SEAL: &str = "nothing-lost";
/// The extension of the empty file that a process leaves beside its own as it calls `exit`.
const EXITED: &str = "exited";

#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    /// From a program that was linked with a library which does not name the machine.
    Started,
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
}
