//! Endings that `kthread` does not tell of: that of a thread which no kernel created, and an abort.

use std::{
    ffi::{c_int, c_void},
    io::{self, Write},
    mem, ptr,
    sync::LazyLock,
};

use super::{activity::Activity, events, machines};

/// Reports the mutexes that the calling thread still holds, if it ends and the program does not.
///
/// `exit` destroys its caller's thread-locals too, but not the values of its keys.
pub(super) fn judge_at_thread_exit(activity: Activity) {
    unsafe extern "C" fn judge(activity: *mut c_void) {
        // SAFETY: the key's only values are the boxes below, and each is given once.
        let mut activity = unsafe { Box::from_raw(activity.cast::<Activity>()) };
        events::report_held_locks(&mut activity);
    }
    static KEY: LazyLock<Option<libc::pthread_key_t>> = LazyLock::new(|| {
        let mut key = 0;
        // SAFETY: `judge` suits the values.
        (unsafe { libc::pthread_key_create(&mut key, Some(judge)) } == 0).then_some(key)
    });
    if !activity.held.is_empty()
        && let Some(key) = *KEY
    {
        // SAFETY: the key is never deleted.
        unsafe { libc::pthread_setspecific(key, Box::into_raw(Box::new(activity)).cast()) };
    }
}

/// An early read gives stale data, on which a test's assertion fails before any call can report it.
pub(super) fn report_reads_at_abort() {
    extern "C" fn report(signal: c_int) {
        // This may allocate, because no signal comes inside Valgrind's allocator.
        for machine in machines::all() {
            for finding in machine.checker.last_findings() {
                let _ = writeln!(io::stderr(), "{finding}\n");
            }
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
