//! `struct thread` and `struct proc`. C never says when it is done with one, so they stay for good.

use core::{
    cell::Cell,
    ffi::c_int,
    ptr,
    sync::atomic::{AtomicI32, AtomicPtr, Ordering::Relaxed},
};

use kthread::{Kernel, Mutex, Process, Thread};
use spin::Once;
use triomphe::Arc;

use super::{Running, world};
use crate::abi::{EINVAL, Errno, allocate};

/// `MAXCOMLEN` bytes and a NUL.
pub(super) type Name = [u8; 20];

fn cut(text: &[u8]) -> Name {
    let mut name = Name::default();
    name.iter_mut()
        .take(19)
        .zip(text)
        .for_each(|(to, from)| *to = *from);
    name
}

/// The first three fields are `struct thread`.
#[repr(C)]
pub(super) struct ThreadHandle {
    pub(super) process: &'static ProcessHandle,
    id: AtomicI32,
    name: Name,
    thread: Once<Thread>,
    /// The handle before it, so that a leak detector finds them all. Set once, under the lock.
    older: Cell<Option<&'static ThreadHandle>>,
}

// SAFETY: see `older`.
unsafe impl Sync for ThreadHandle {}

/// The first three fields are `struct proc`.
#[repr(C)]
pub(super) struct ProcessHandle {
    first: AtomicPtr<ThreadHandle>,
    id: AtomicI32,
    pub(super) name: Name,
    process: Once<Process>,
}

impl ThreadHandle {
    pub(super) fn new(name: &[u8], process: &'static ProcessHandle) -> Result<Arc<Self>, Errno> {
        allocate(Self {
            process,
            id: AtomicI32::new(0),
            name: cut(name),
            thread: Once::new(),
            older: Cell::new(None),
        })
    }

    pub(super) fn get(handle: Option<&Self>) -> Result<&Thread, Errno> {
        handle.and_then(|handle| handle.thread.get()).ok_or(EINVAL)
    }
}

impl ProcessHandle {
    pub(super) fn new(name: &[u8]) -> Result<Arc<Self>, Errno> {
        allocate(Self {
            first: AtomicPtr::new(ptr::null_mut()),
            id: AtomicI32::new(0),
            name: cut(name),
            process: Once::new(),
        })
    }

    pub(super) fn get(handle: Option<&Self>) -> Result<&Process, Errno> {
        handle.and_then(|handle| handle.process.get()).ok_or(EINVAL)
    }
}

pub(super) fn keep<T>(value: Arc<T>) -> &'static T {
    // SAFETY: the count is never given back.
    unsafe { &*Arc::into_raw(value) }
}

/// Makes `handle` stand for `thread`, and its process for the thread's if that is new.
fn bind(handle: &'static ThreadHandle, thread: Thread) {
    let process = handle.process;
    process.process.call_once(|| {
        process
            .first
            .store(ptr::from_ref(handle).cast_mut(), Relaxed);
        process.id.store(thread.process().id() as c_int, Relaxed);
        thread.process()
    });
    handle.id.store(thread.id() as c_int, Relaxed);
    handle.thread.call_once(|| thread);
}

pub(super) struct Registry {
    pub(super) thread0: &'static ThreadHandle,
    newest: Mutex<&'static ThreadHandle>,
}

impl Registry {
    /// The caller is none of `kernel`'s threads, because it has none yet.
    pub(super) fn new(kernel: &Kernel) -> Result<Self, Errno> {
        let process0 = keep(ProcessHandle::new(kernel.process0().name().as_bytes())?);
        let thread0 = keep(ThreadHandle::new(b"thread0", process0)?);
        // It gets no `Thread`: the caller may be another kernel's, and every call refuses thread 0.
        process0
            .first
            .store(ptr::from_ref(thread0).cast_mut(), Relaxed);
        process0.process.call_once(|| kernel.process0());
        let newest = Mutex::new_in(thread0, kernel);
        Ok(Self { thread0, newest })
    }

    pub(super) fn add(&self, handle: &'static ThreadHandle, thread: Thread) {
        bind(handle, thread);
        let mut newest = self.newest.lock();
        handle.older.set(Some(*newest));
        *newest = handle;
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_curthread() -> &'static ThreadHandle {
    Running::with(|me| me.handle).unwrap_or_else(|| world().registry.thread0)
}

#[unsafe(no_mangle)]
extern "C" fn busdma_proc0() -> &'static ProcessHandle {
    world().registry.thread0.process
}
