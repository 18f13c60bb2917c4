//! How a process tells `busdma check` what it found. Not a stable interface.
//!
//! The command names a folder in the environment. Each process appends a line of JSON to a file of its
//! own there as soon as it has something to say, so that a crash loses nothing. A process that cannot
//! write removes the folder's seal, which takes no space, and the run is then not called clean.

mod allowance;
mod collect;
mod record;
mod send;

pub use allowance::Allowance;
pub use collect::{Report, collect, is_sealed, merge, seal};
pub(crate) use record::Record;
pub use record::{ALLOW_VARIABLE, FOLDER_VARIABLE, QUIET_VARIABLE, TRACE_VARIABLE};
pub(crate) use send::{
    allowances, is_listening, is_quiet, print, send, tell_of_exit, trace, withdraw,
};
