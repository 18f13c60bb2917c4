//! A group of threads that is suspended, stopped and joined as one.

use alloc::{string::String, vec::Vec};
use core::fmt;
use core::hash::{Hash, Hasher};
use core::time::Duration;

use spin::Once;

use crate::sleep_queue::Key;
use crate::sync::{Arc, try_arc, try_string};
use crate::table::ProcessEntry;
use crate::thread::{Request, ThreadRecord};
use crate::{Channel, Error, Exit, Kernel, Thread};

pub(crate) struct ProcessRecord {
    pub(crate) id: u64,
    pub(crate) name: String,
    channel: Option<Channel>,
    pub(crate) exit: Once<Exit>,
}

impl ProcessRecord {
    pub(crate) fn new(id: u64, name: &str, channel: Option<Channel>) -> Result<Arc<Self>, Error> {
        try_arc(Self {
            id,
            name: try_string(name)?,
            channel,
            exit: Once::new(),
        })
    }

    pub(crate) fn channel(&self) -> Channel {
        self.channel.unwrap_or(Channel::of(self))
    }

    /// Where suspenders, joiners and the thread that leaves last wait.
    pub(crate) fn watchers(&self) -> Key {
        Key::Private(Channel::of(&self.id))
    }
}

/// A handle to a process: a group of threads, which ends when the last of them does.
///
/// The handle stays valid after that, and dropping it stops nothing.
#[derive(Clone)]
#[doc(alias = "proc", alias = "kproc")]
pub struct Process {
    pub(crate) kernel: Kernel,
    pub(crate) record: Arc<ProcessRecord>,
}

impl Process {
    pub(crate) fn new(kernel: &Kernel, record: &Arc<ProcessRecord>) -> Self {
        Self {
            kernel: kernel.clone(),
            record: record.clone(),
        }
    }

    /// Its id, which its kernel never reuses.
    #[doc(alias = "p_pid")]
    pub fn id(&self) -> u64 {
        self.record.id
    }

    /// Its whole name.
    #[doc(alias = "p_comm")]
    pub fn name(&self) -> &str {
        &self.record.name
    }

    /// The kernel that it belongs to.
    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    /// The channel that is woken when the process is asked to suspend, and when it exits.
    pub fn channel(&self) -> Channel {
        self.record.channel()
    }

    /// Its live threads, oldest first.
    pub fn threads(&self) -> Vec<Thread> {
        let table = self.kernel.table();
        let entries = table.threads_of(self.id());
        entries
            .map(|entry| Thread::new(&self.kernel, &entry.record))
            .collect()
    }

    /// How it ended, once it has: with the code given to
    /// [`exit_process`](crate::Current::exit_process), or else with its first panic, or else as
    /// its last thread did.
    pub fn exit_status(&self) -> Option<&Exit> {
        self.record.exit.get()
    }

    /// Asks every thread to suspend, wakes sleepers on the process's [`channel`](Self::channel),
    /// and waits until one thread has stopped, and so has every other that has ever made a suspend
    /// check. The rest run on, and stop at their first check if they make one. A thread added before
    /// the resume stops before it starts.
    ///
    /// # Errors
    ///
    /// As for [`Thread::suspend`].
    #[doc(alias = "kproc_suspend")]
    #[track_caller]
    pub fn suspend(&self, timeout: impl Into<Option<Duration>>) -> Result<(), Error> {
        let timeout = timeout.into();
        if timeout.is_none() && self.id() != 0 && self.contains_caller() {
            return Err(Error::Deadlock);
        }
        let resumes = self.control(
            |process| {
                process.suspend_requested = true;
                process.resumes
            },
            |thread| thread.request(Request::SUSPEND_PROCESS | Request::NUDGE_PROCESS),
        )?;
        self.kernel.wakeup(self.channel());
        self.kernel
            .await_answer(self.record.watchers(), "suspend", timeout, |table| {
                if table.live_process(self.id())?.resumes != resumes {
                    return Err(Error::Interrupted);
                }
                Ok(table.is_process_stopped(self.id()).then_some(()))
            })
    }

    /// Withdraws a suspend request. Threads that were suspended one by one stay so.
    ///
    /// # Errors
    ///
    /// [`Error::Exited`], or [`Error::NotKernelThread`] for process 0.
    #[doc(alias = "kproc_resume")]
    pub fn resume(&self) -> Result<(), Error> {
        self.control(
            |process| {
                process.suspend_requested = false;
                process.resumes += 1;
            },
            |thread| {
                thread.withdraw(Request::SUSPEND_PROCESS | Request::NUDGE_PROCESS);
            },
        )?;
        self.kernel.wake(self.record.watchers(), usize::MAX);
        Ok(())
    }

    /// Asks every thread to exit, as [`Thread::request_stop`] does, and refuses new ones.
    ///
    /// # Errors
    ///
    /// [`Error::NotKernelThread`] for process 0.
    pub fn request_stop(&self) -> Result<(), Error> {
        self.begin_exit(|_| ())
    }

    /// Waits until every thread has exited, and gives the [`exit_status`](Self::exit_status).
    ///
    /// # Errors
    ///
    /// [`Error::Deadlock`] from one of its own threads, or [`Error::NotKernelThread`] for process 0.
    #[track_caller]
    pub fn join(&self) -> Result<Exit, Error> {
        self.join_timeout(None)
    }

    /// Like [`join`](Self::join), with a time-out.
    ///
    /// # Errors
    ///
    /// Those of `join`, and [`Error::TimedOut`].
    #[track_caller]
    pub fn join_timeout(&self, timeout: impl Into<Option<Duration>>) -> Result<Exit, Error> {
        if self.id() == 0 {
            return Err(Error::NotKernelThread);
        }
        if self.contains_caller() {
            return Err(Error::Deadlock);
        }
        self.kernel
            .await_exit(self.record.watchers(), timeout.into(), &self.record.exit)
    }

    /// Makes the process a dying one and calls `first`, unless it is dying already.
    pub(crate) fn begin_exit(&self, first: impl FnOnce(&mut ProcessEntry)) -> Result<(), Error> {
        let begun = self.control(
            |process| {
                process.dying = true;
                first(process);
            },
            |thread| thread.request(Request::STOP),
        );
        self.kernel.wake(self.record.watchers(), usize::MAX);
        match begun {
            Err(Error::Exited) => Ok(()),
            other => other,
        }
    }

    /// Changes the process and each of its threads as one step.
    fn control<R>(
        &self,
        change: impl FnOnce(&mut ProcessEntry) -> R,
        change_thread: impl Fn(&ThreadRecord),
    ) -> Result<R, Error> {
        if self.id() == 0 {
            return Err(Error::NotKernelThread);
        }
        let mut table = self.kernel.table();
        let result = change(table.live_process(self.id())?);
        for entry in table.threads_of(self.id()) {
            change_thread(&entry.record);
            entry.record.poke(self.kernel.host());
        }
        Ok(result)
    }

    pub(crate) fn contains_caller(&self) -> bool {
        let task = self.kernel.task();
        task.with_current(|me| {
            me.is_some_and(|me| Arc::ptr_eq(&me.thread().record.process, &self.record))
        })
    }
}

impl PartialEq for Process {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.record, &other.record)
    }
}

impl Eq for Process {}

impl Hash for Process {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Process")
            .field(&self.id())
            .field(&self.name())
            .finish()
    }
}
