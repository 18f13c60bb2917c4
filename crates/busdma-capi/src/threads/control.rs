//! Starting, suspending, resuming and waiting for threads and processes.

use core::{ffi::c_int, sync::atomic::Ordering::Relaxed};

use super::{
    handles::{Name, ProcessHandle, ThreadHandle},
    registry,
    registry::exit_code,
    timeout,
};
use crate::{
    abi::{EINVAL, ESRCH, Out, status, valid_prefix},
    system::{self, Call},
};

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_start(thread: Option<&ThreadHandle>) -> c_int {
    status(|| Ok(registry().thread(thread)?.start()?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_suspend(thread: Option<&ThreadHandle>, ticks: c_int) -> c_int {
    status(|| {
        let (call, timeout) = (Call::begin(), timeout(ticks)?);
        let thread = registry().thread(thread)?;
        Ok(call.run(|| thread.suspend(timeout))?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_resume(thread: Option<&ThreadHandle>) -> c_int {
    status(|| Ok(registry().thread(thread)?.resume()?))
}

fn log_exited(kind: &str, name: &Name) {
    let name = valid_prefix(name);
    system::log(format_args!("shutdown: {kind} `{name}` has exited"));
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_shutdown(handle: Option<&ThreadHandle>) {
    match (registry().thread(handle), handle) {
        // The outcome is logged.
        (Ok(thread), _) => _ = thread.suspend_for_shutdown(),
        (Err(ESRCH), Some(handle)) => log_exited("thread", &handle.name),
        (Err(_), _) => {}
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_wait(thread: Option<&ThreadHandle>, ticks: c_int) -> c_int {
    status(|| {
        let (call, timeout) = (Call::begin(), timeout(ticks)?);
        match registry().thread(thread) {
            Ok(thread) => Ok(call.run(|| thread.join_timeout(timeout)).map(drop)?),
            Err(ESRCH) => Ok(()),
            Err(error) => Err(error),
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_suspend(process: Option<&ProcessHandle>, ticks: c_int) -> c_int {
    status(|| {
        let (call, timeout) = (Call::begin(), timeout(ticks)?);
        let process = registry().process(process)?;
        Ok(call.run(|| process.suspend(timeout))?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_resume(process: Option<&ProcessHandle>) -> c_int {
    status(|| Ok(registry().process(process)?.resume()?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_shutdown(handle: Option<&ProcessHandle>) {
    match (registry().process(handle), handle) {
        (Ok(process), _) => _ = process.suspend_for_shutdown(),
        (Err(_), Some(handle)) => log_exited("process", &handle.name),
        (Err(_), None) => {}
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_wait(
    handle: Option<&ProcessHandle>,
    ticks: c_int,
    out: Out<'_, c_int>,
) -> c_int {
    status(|| {
        let (call, timeout) = (Call::begin(), timeout(ticks)?);
        let code = match registry().process(handle) {
            Ok(process) => exit_code(&call.run(|| process.join_timeout(timeout))?),
            Err(_) => handle.ok_or(EINVAL)?.exit_code.load(Relaxed),
        };
        if let Some(out) = out {
            out.write(code);
        }
        Ok(())
    })
}
