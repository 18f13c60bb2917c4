//! What C's handles stand for. Those of threads and processes that have exited are let go in batches.

use alloc::vec::Vec;
use core::{ptr, sync::atomic::Ordering::Relaxed};

use kthread::{Exit, Kernel, Mutex, MutexGuard, Process, Thread};
use triomphe::Arc;

use super::handles::{ProcessHandle, ThreadHandle};
use crate::abi::{EINVAL, ENOMEM, ESRCH, Errno};

/// Fewer threads than this are not worth a sweep.
const LEAST_SWEPT: usize = 8;

/// Handles in the order of their addresses, each with what it stands for.
struct Table<H, T>(Vec<(Arc<H>, T)>);

impl<H, T: Clone> Table<H, T> {
    fn search(&self, handle: *const H) -> Result<usize, usize> {
        self.0
            .binary_search_by_key(&handle, |(it, _)| Arc::as_ptr(it))
    }

    fn get(&self, handle: Option<&H>) -> Result<(Arc<H>, T), Errno> {
        let index = self.search(handle.ok_or(EINVAL)?).or(Err(ESRCH))?;
        Ok(self.0[index].clone())
    }

    /// There must be room. A handle that is here already is left as it is.
    fn insert(&mut self, handle: Arc<H>, value: T) {
        if let Err(index) = self.search(Arc::as_ptr(&handle)) {
            self.0.insert(index, (handle, value));
        }
    }
}

pub(super) struct Tables {
    threads: Table<ThreadHandle, Thread>,
    processes: Table<ProcessHandle, Process>,
    /// How many threads there are to be at the next sweep.
    sweep_at: usize,
}

pub(super) struct Registry {
    /// It stands for no `Thread`, because every call refuses thread 0. Its `older` starts the list
    /// of the handles that are kept for good.
    pub(super) thread0: Arc<ThreadHandle>,
    tables: Mutex<Tables>,
}

pub(super) fn exit_code(exit: &Exit) -> i32 {
    if let Exit::Code(code) = exit {
        *code
    } else {
        0
    }
}

impl Registry {
    pub(super) fn new(kernel: &Kernel) -> Result<Self, Errno> {
        let process0 = ProcessHandle::new(kernel.process0().name().as_bytes())?;
        let mut tables = Tables {
            threads: Table(Vec::new()),
            processes: Table(Vec::new()),
            sweep_at: LEAST_SWEPT,
        };
        tables.make_room()?;
        tables.processes.insert(process0.clone(), kernel.process0());
        Ok(Self {
            thread0: ThreadHandle::new(b"thread0", process0)?,
            tables: Mutex::new_in(tables, kernel),
        })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock()
    }

    /// ESRCH means that it has exited.
    pub(super) fn thread(&self, handle: Option<&ThreadHandle>) -> Result<Thread, Errno> {
        let handle = handle.filter(|&it| !ptr::eq(it, &*self.thread0));
        Ok(self.lock().threads.get(handle)?.1)
    }

    /// ESRCH means that it has exited.
    pub(super) fn process(&self, handle: Option<&ProcessHandle>) -> Result<Process, Errno> {
        Ok(self.lock().process(handle)?.1)
    }

    /// Enters a new thread, and its process if that is new, after [`Tables::make_room`].
    pub(super) fn add(&self, tables: &mut Tables, handle: Arc<ThreadHandle>, thread: Thread) {
        let process = handle.process.clone_arc();
        tables.processes.insert(process, thread.process());
        tables.threads.insert(handle, thread);
        if tables.threads.0.len() >= tables.sweep_at {
            self.sweep(tables);
            tables.sweep_at = (2 * tables.threads.0.len()).max(LEAST_SWEPT);
        }
    }

    /// The joins wait for nothing but the exits' wakeups, which use the handles' addresses.
    fn sweep(&self, tables: &mut Tables) {
        tables.threads.0.retain(|(handle, thread)| {
            let exited = thread.exit_status().is_some() && thread.join().is_ok();
            if exited && handle.was_shown() {
                let kept = Arc::into_raw(handle.clone()).cast_mut();
                let older = self.thread0.older.swap(kept, Relaxed);
                handle.older.store(older, Relaxed);
            }
            !exited
        });
        tables.processes.0.retain(|(handle, process)| {
            let exit = process.exit_status().and_then(|_| process.join().ok());
            exit.inspect(|exit| handle.exit_code.store(exit_code(exit), Relaxed))
                .is_none()
        });
    }
}

impl Tables {
    pub(super) fn make_room(&mut self) -> Result<(), Errno> {
        self.threads.0.try_reserve(1).or(Err(ENOMEM))?;
        self.processes.0.try_reserve(1).or(Err(ENOMEM))
    }

    pub(super) fn process(
        &self,
        handle: Option<&ProcessHandle>,
    ) -> Result<(Arc<ProcessHandle>, Process), Errno> {
        self.processes.get(handle)
    }
}
