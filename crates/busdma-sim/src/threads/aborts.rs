//! The findings of a program that aborts.

use std::{ffi::c_int, mem, ptr};

use super::machines;
use crate::report;

/// An early read gives stale data, on which a test's assertion fails before any call can report it.
pub(super) fn report_reads_at_abort() {
    extern "C" fn report(signal: c_int) {
        // This allocates. An abort inside the C library's allocator could leave that locked, so an alarm
        // then ends the program.
        // SAFETY: the call takes no pointer.
        unsafe { libc::alarm(60) };
        for machine in machines::all() {
            report::print(&machine.judge.last_findings());
        }
        // SAFETY: the call takes no pointer. The signal's action is the default again.
        unsafe { libc::raise(signal) };
    }
    // SAFETY: zeros are a valid `sigaction`, and the handler suits its flags.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGABRT, ptr::null(), &mut action);
        if action.sa_sigaction == libc::SIG_DFL {
            action.sa_sigaction = report as *const () as usize;
            action.sa_flags = libc::SA_RESETHAND;
            libc::sigaction(libc::SIGABRT, &action, ptr::null_mut());
        }
    }
}
