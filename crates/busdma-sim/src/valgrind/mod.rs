//! Valgrind's Memcheck, through which `watch-cpu` sees the CPU.
//!
//! It runs the program as it was built, and knows for each byte whether it is allocated and whether it
//! has been set. A byte that is marked as forbidden can still be read, but each read leaves an error.

mod errors;
mod frame;
#[cfg_attr(
    not(all(
        target_os = "linux",
        any(target_arch = "x86_64", target_arch = "aarch64"),
        not(miri)
    )),
    path = "absent.rs"
)]
mod launch;
mod requests;

pub(crate) use errors::{BadAccess, BadAccesses, Place, locate};
pub(crate) use frame::{Frame, KnownStack};
pub use launch::restart_under_valgrind;
pub(crate) use launch::{is_watching, starts_block};
pub(crate) use requests::{Mark, change_hush, is_allocated, mark, unset_bytes};
