//! A thread seen from inside, and leaving it from any depth.
//!
//! Rust neither unwinds nor jumps here. A thread's first C frame, in `<busdma/thread_body.h>`, owns a
//! jump buffer. `kthread_exit` asks the library for it, and jumps after the library has returned.
//! While the library is calling a driver's function there are Rust frames in the way, so the buffer is
//! withheld.

use core::{
    cell::Cell,
    ffi::{c_int, c_void},
    ptr::{self, NonNull},
};

use kthread::Current;
use triomphe::Arc;

use super::{
    handles::{ProcessHandle, ThreadHandle},
    registry,
};
use crate::{
    abi::Opaque,
    system::{self, Call},
};

/// A `struct busdma_exit *`.
pub(super) type WayOut = Option<NonNull<c_void>>;
type Function = unsafe extern "C" fn(Opaque);

/// The first fields of `struct busdma_start`.
///
/// Invariant: they suit each other. Only C makes one.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Entry {
    body: Option<unsafe extern "C" fn(Function, Opaque, *mut WayOut)>,
    function: Option<Function>,
    arg: Opaque,
}

impl Entry {
    pub(super) fn is_complete(&self) -> bool {
        self.body.is_some() && self.function.is_some()
    }
}

/// A thread that C created, while it is in its function. The thread's local word points to it.
pub(crate) struct Running {
    handle: Arc<ThreadHandle>,
    current: Current,
    way_out: Cell<WayOut>,
}

impl Running {
    pub(super) fn enter(handle: Arc<ThreadHandle>, current: &Current, entry: Entry) {
        let me = Self {
            handle,
            current: current.clone(),
            way_out: Cell::new(None),
        };
        system::with_local(|local| local.set(&me));
        if let (Some(body), Some(function)) = (entry.body, entry.function) {
            // SAFETY: the invariant of `Entry`.
            unsafe { body(function, entry.arg, me.way_out.as_ptr()) };
        }
        system::with_local(|local| local.set(ptr::null()));
    }

    pub(super) fn with<T>(work: impl FnOnce(&Self) -> T) -> Option<T> {
        // SAFETY: it is only set while `enter`'s frame is further up this stack.
        unsafe { system::with_local(Cell::get)?.as_ref() }.map(work)
    }

    /// Keeps the calling thread from exiting until the result goes to [`Self::allow_exit`].
    pub(super) fn withhold_exit() -> WayOut {
        Self::with(|me| me.way_out.take()).flatten()
    }

    pub(super) fn allow_exit(way_out: WayOut) {
        Self::with(|me| me.way_out.set(way_out));
    }
}

fn with_own_handle<T>(work: impl Fn(&ThreadHandle) -> T) -> T {
    Running::with(|me| work(&me.handle)).unwrap_or_else(|| work(&registry().thread0))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_curthread() -> *const ThreadHandle {
    with_own_handle(ThreadHandle::show)
}

#[unsafe(no_mangle)]
extern "C" fn busdma_curproc() -> *const ProcessHandle {
    with_own_handle(ThreadHandle::show_process)
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc0() -> *const ProcessHandle {
    registry().thread0.show_process()
}

/// Calls a driver's function, which cannot end the thread from there.
pub(crate) fn without_exit<T>(call: impl FnOnce() -> T) -> T {
    let way_out = Running::withhold_exit();
    let result = call();
    Running::allow_exit(way_out);
    result
}

fn leave(call: &str, prepare: impl FnOnce(&Current)) -> WayOut {
    Call::begin().leave_thread();
    let way_out = Running::with(|me| me.way_out.get().inspect(|_| prepare(&me.current)));
    let problem = match way_out {
        Some(Some(way_out)) => return Some(way_out),
        Some(None) => "from a function that busdma called",
        None => "on a thread that is no kernel thread",
    };
    system::fatal(format_args!("{call}: called {problem}"))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_thread_exit() -> WayOut {
    leave("kthread_exit", |_| ())
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc_exit(code: c_int) -> WayOut {
    // Process 0 never exits, so there it ends only the thread.
    leave("kproc_exit", |me| _ = me.begin_process_exit(code))
}

/// With no way out the thread goes on, and leaves at a later check.
#[unsafe(no_mangle)]
extern "C" fn busdma_suspend_check() -> WayOut {
    let call = Call::begin();
    Running::with(|me| (!call.run(|| me.current.keep_running())).then(|| me.way_out.get()))??
}
