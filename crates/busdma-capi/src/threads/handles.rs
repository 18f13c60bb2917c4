//! `struct thread` and `struct proc`.
//!
//! C never says when it is done with a handle, so one that it has been shown stays for good. A
//! thread's handle owns its process's, and a process's is shown only with its first thread's.

use core::{
    ffi::c_int,
    ptr,
    sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicUsize, Ordering::Relaxed},
};

use triomphe::{Arc, OffsetArc};

use crate::abi::{Errno, allocate};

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

/// The first five fields are `struct thread`.
#[repr(C)]
pub(super) struct ThreadHandle {
    pub(super) process: OffsetArc<ProcessHandle>,
    pub(super) id: AtomicI32,
    pub(super) name: Name,
    /// `td_ucred` and `td_retval`, which are C's to write.
    system_call: [AtomicUsize; 3],
    /// `td_locks`.
    locks: AtomicI32,
    /// The handle that was kept before it, so that a leak detector finds them all.
    pub(super) older: AtomicPtr<ThreadHandle>,
    shown: AtomicBool,
}

/// The first three fields are `struct proc`.
#[repr(C)]
pub(super) struct ProcessHandle {
    first: AtomicPtr<ThreadHandle>,
    pub(super) id: AtomicI32,
    pub(super) name: Name,
    /// Set once the registry has let go of the process.
    pub(super) exit_code: AtomicI32,
}

impl ThreadHandle {
    /// A handle that is the first of `process`'s, if that has none yet.
    pub(super) fn new(name: &[u8], process: Arc<ProcessHandle>) -> Result<Arc<Self>, Errno> {
        let handle = allocate(Self {
            process: Arc::into_raw_offset(process),
            id: AtomicI32::new(0),
            name: cut(name),
            system_call: Default::default(),
            locks: AtomicI32::new(0),
            older: AtomicPtr::new(ptr::null_mut()),
            shown: AtomicBool::new(false),
        })?;
        let (first, own) = (&handle.process.first, Arc::as_ptr(&handle).cast_mut());
        let _ = first.compare_exchange(ptr::null_mut(), own, Relaxed, Relaxed);
        Ok(handle)
    }

    pub(super) fn number(&self, thread: &kthread::Thread) {
        self.id.store(thread.id() as c_int, Relaxed);
        let process = thread.process().id() as c_int;
        self.process.id.store(process, Relaxed);
    }

    /// The pointer to give to C, before the thread has exited. The handle then stays for good.
    pub(super) fn show(&self) -> *const Self {
        self.shown.store(true, Relaxed);
        self
    }

    /// As [`show`](Self::show), for its process. A thread that is not the first could only be added
    /// through a handle that had been shown already.
    pub(super) fn show_process(&self) -> *const ProcessHandle {
        if ptr::eq(self.process.first.load(Relaxed), self) {
            self.show();
        }
        &*self.process
    }

    pub(super) fn was_shown(&self) -> bool {
        self.shown.load(Relaxed)
    }
}

impl ProcessHandle {
    pub(super) fn new(name: &[u8]) -> Result<Arc<Self>, Errno> {
        allocate(Self {
            first: AtomicPtr::new(ptr::null_mut()),
            id: AtomicI32::new(0),
            name: cut(name),
            exit_code: AtomicI32::new(0),
        })
    }
}
