//! Starting, suspending, resuming and waiting for threads and processes.

use core::ffi::c_int;

use kthread::Exit;

use super::{
    handles::{ProcessHandle, ThreadHandle},
    timeout,
};
use crate::abi::{Out, status};

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_start(thread: Option<&ThreadHandle>) -> c_int {
    status(|| Ok(ThreadHandle::get(thread)?.start()?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_suspend(thread: Option<&ThreadHandle>, ticks: c_int) -> c_int {
    status(|| Ok(ThreadHandle::get(thread)?.suspend(timeout(ticks)?)?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_resume(thread: Option<&ThreadHandle>) -> c_int {
    status(|| Ok(ThreadHandle::get(thread)?.resume()?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_shutdown(thread: Option<&ThreadHandle>) {
    // The outcome is logged.
    let _ = ThreadHandle::get(thread).map(|thread| thread.suspend_for_shutdown());
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_wait(thread: Option<&ThreadHandle>, ticks: c_int) -> c_int {
    status(|| {
        Ok(ThreadHandle::get(thread)?
            .join_timeout(timeout(ticks)?)
            .map(drop)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_suspend(process: Option<&ProcessHandle>, ticks: c_int) -> c_int {
    status(|| Ok(ProcessHandle::get(process)?.suspend(timeout(ticks)?)?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_resume(process: Option<&ProcessHandle>) -> c_int {
    status(|| Ok(ProcessHandle::get(process)?.resume()?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_shutdown(process: Option<&ProcessHandle>) {
    let _ = ProcessHandle::get(process).map(|process| process.suspend_for_shutdown());
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_wait(
    process: Option<&ProcessHandle>,
    ticks: c_int,
    out: Out<'_, c_int>,
) -> c_int {
    status(|| {
        let exit = ProcessHandle::get(process)?.join_timeout(timeout(ticks)?)?;
        if let Some(out) = out {
            out.write(if let Exit::Code(code) = exit { code } else { 0 });
        }
        Ok(())
    })
}
