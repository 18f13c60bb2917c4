//! In place of `launch`, where the simulator cannot talk to Valgrind.

use std::io;

/// Here it always fails.
///
/// # Errors
///
/// `watch-cpu` needs Linux on x86-64 or AArch64.
pub fn restart_under_valgrind() -> io::Result<()> {
    let message = "watch-cpu needs Linux on x86-64 or AArch64";
    Err(io::Error::new(io::ErrorKind::Unsupported, message))
}

pub(crate) fn is_watching() -> bool {
    false
}

pub(super) fn logged_by(_work: impl FnOnce()) -> Vec<String> {
    Vec::new()
}

pub(crate) fn starts_block(_address: usize) -> bool {
    false
}
