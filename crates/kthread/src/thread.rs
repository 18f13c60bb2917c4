//! A thread, seen from outside.

use alloc::string::String;
use core::hash::{Hash, Hasher};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::time::Duration;
use core::{fmt, mem};

use spin::Once;

use crate::process::ProcessRecord;
use crate::sleep::JOIN;
use crate::sleep_queue::Key;
use crate::sync::{Arc, AtomicU32, SpinLock, defer, try_arc, try_string};
use crate::table::ThreadEntry;
use crate::{Channel, Error, Exit, Host, Kernel, Process, State, Task};

/// The bits of a thread's request word. All zero is the suspend check's fast path.
pub(crate) enum Request {}

impl Request {
    pub(crate) const SUSPEND: u32 = 1;
    pub(crate) const SUSPEND_PROCESS: u32 = 1 << 1;
    pub(crate) const ANY_SUSPEND: u32 = Self::SUSPEND | Self::SUSPEND_PROCESS;
    /// Created stopped, and not started yet.
    pub(crate) const HOLD: u32 = 1 << 2;
    /// Never cleared.
    pub(crate) const STOP: u32 = 1 << 3;
    /// A suspender's wakeup on the thread's handle, kept in case the thread was not asleep yet.
    pub(crate) const NUDGE: u32 = 1 << 4;
    /// The same for its process's handle.
    pub(crate) const NUDGE_PROCESS: u32 = 1 << 5;
    /// Started with no suspend pending, and not in its function yet. A suspend that comes now must
    /// wait for the thread's first check.
    pub(crate) const LET_GO: u32 = 1 << 6;
    /// The thread has made no suspend check yet. Its first takes the slow path, and clears this.
    pub(crate) const FIRST_CHECK: u32 = 1 << 7;
}

pub(crate) struct ThreadRecord {
    pub(crate) id: u64,
    pub(crate) name: String,
    pub(crate) process: Arc<ProcessRecord>,
    pub(crate) cpu: Option<usize>,
    pub(crate) channel: Option<Channel>,
    pub(crate) requests: AtomicU32,
    pub(crate) status: SpinLock<Status>,
    pub(crate) exit: Once<Exit>,
}

pub(crate) struct Status {
    pub(crate) state: State,
    /// Invariant: the thread clears this before it ends.
    pub(crate) task: Option<NonNull<Task>>,
    pub(crate) exit_code: i32,
}

// SAFETY: `Task` is `Sync`, and by the invariant the pointer is valid under the lock.
unsafe impl Send for Status {}

impl ThreadRecord {
    pub(crate) fn new(
        id: u64,
        name: &str,
        process: Arc<ProcessRecord>,
        state: State,
    ) -> Result<Self, Error> {
        Ok(Self {
            id,
            name: try_string(name)?,
            process,
            cpu: None,
            channel: None,
            requests: AtomicU32::new(0),
            status: SpinLock::new(Status {
                state,
                task: None,
                exit_code: 0,
            }),
            exit: Once::new(),
        })
    }

    pub(crate) fn thread0() -> Result<Arc<Self>, Error> {
        let process0 = ProcessRecord::new(0, "kernel", None)?;
        try_arc(Self::new(0, "thread0", process0, State::Running)?)
    }

    #[inline]
    pub(crate) fn requested(&self, requests: u32) -> bool {
        self.requests.load(Acquire) & requests != 0
    }

    pub(crate) fn request(&self, requests: u32) {
        self.requests.fetch_or(requests, AcqRel);
    }

    /// Says whether any of `requests` was pending.
    pub(crate) fn withdraw(&self, requests: u32) -> bool {
        self.requests.fetch_and(!requests, AcqRel) & requests != 0
    }

    /// Makes the thread look at its requests again, wherever it is parked.
    pub(crate) fn poke(&self, host: &dyn Host) {
        self.status.with(host, |status| {
            if let Some(task) = status.task {
                // SAFETY: the thread is alive by `Status`'s invariant; the lock masks interrupts.
                unsafe { host.unpark(task) };
            }
        });
    }

    pub(crate) fn channel(&self) -> Channel {
        self.channel.unwrap_or(Channel::of(self))
    }

    /// Where suspenders and joiners wait.
    pub(crate) fn watchers(&self) -> Key {
        Key::Private(Channel::of(&self.id))
    }
}

/// A handle to a thread. It stays valid after the thread exits, and dropping it stops nothing.
#[derive(Clone)]
pub struct Thread {
    pub(crate) kernel: Kernel,
    pub(crate) record: Arc<ThreadRecord>,
}

impl Thread {
    pub(crate) fn new(kernel: &Kernel, record: &Arc<ThreadRecord>) -> Self {
        Self {
            kernel: kernel.clone(),
            record: record.clone(),
        }
    }

    /// Its id, which its kernel never reuses.
    #[doc(alias = "td_tid")]
    pub fn id(&self) -> u64 {
        self.record.id
    }

    /// Its whole name.
    #[doc(alias = "td_name")]
    pub fn name(&self) -> &str {
        &self.record.name
    }

    /// The process that it belongs to.
    #[doc(alias = "td_proc")]
    pub fn process(&self) -> Process {
        Process::new(&self.kernel, &self.record.process)
    }

    /// The kernel that it belongs to.
    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    /// The CPU that it is bound to.
    pub fn cpu(&self) -> Option<usize> {
        self.record.cpu
    }

    /// The channel that is woken when the thread is asked to suspend, and when it exits.
    pub fn channel(&self) -> Channel {
        self.record.channel()
    }

    /// What it is doing now.
    pub fn state(&self) -> State {
        match self.exit_status() {
            Some(_) => State::Exited,
            None => self
                .record
                .status
                .with(self.kernel.host(), |status| status.state),
        }
    }

    /// How it ended, once it has.
    pub fn exit_status(&self) -> Option<&Exit> {
        self.record.exit.get()
    }

    /// Lets a thread run that was created [stopped](crate::ThreadBuilder::start_stopped).
    /// It does nothing to any other.
    ///
    /// # Errors
    ///
    /// [`Error::Exited`] or [`Error::NotKernelThread`].
    #[doc(alias = "sched_add")]
    pub fn start(&self) -> Result<(), Error> {
        self.control(|entry| {
            if self.record.withdraw(Request::HOLD) && !self.requested(Request::ANY_SUSPEND) {
                self.record.request(Request::LET_GO);
                entry.in_check = false;
            }
        })
    }

    /// Asks the thread to suspend, wakes sleepers on its [`channel`](Self::channel), and waits
    /// until it has stopped in a suspend check. A `timeout` of `None` waits for ever.
    ///
    /// Requests do not nest: one [`resume`](Self::resume) undoes any number.
    ///
    /// # Errors
    ///
    /// - [`Error::TimedOut`]: the request stays, and the thread stops at its next check.
    /// - [`Error::Interrupted`]: a resume withdrew the request.
    /// - [`Error::Exited`]: the thread has exited, before or during the wait.
    /// - [`Error::Deadlock`]: it is the calling thread, and there is no time-out.
    /// - [`Error::NotKernelThread`].
    #[doc(alias = "kthread_suspend")]
    #[track_caller]
    pub fn suspend(&self, timeout: impl Into<Option<Duration>>) -> Result<(), Error> {
        let timeout = timeout.into();
        if timeout.is_none() && self.is_caller() {
            return Err(Error::Deadlock);
        }
        let resumes = self.control(|entry| {
            self.record.request(Request::SUSPEND | Request::NUDGE);
            entry.resumes
        })?;
        self.kernel.wakeup(self.channel());
        self.kernel
            .await_answer(self.record.watchers(), "suspend", timeout, |table| {
                let entry = table.thread(self.id())?;
                if entry.resumes != resumes {
                    return Err(Error::Interrupted);
                }
                Ok(entry.is_stopped().then_some(()))
            })
    }

    /// Withdraws a suspend request, whether or not the thread has stopped for it. The thread
    /// stays suspended while its process is.
    ///
    /// # Errors
    ///
    /// [`Error::Exited`] or [`Error::NotKernelThread`].
    #[doc(alias = "kthread_resume")]
    pub fn resume(&self) -> Result<(), Error> {
        self.control(|entry| {
            self.record.withdraw(Request::SUSPEND | Request::NUDGE);
            entry.resumes += 1;
        })?;
        self.kernel.wake(self.record.watchers(), usize::MAX);
        Ok(())
    }

    /// Asks the thread to exit, and does not wait.
    ///
    /// The request is never lost or withdrawn. It ends the thread's present and future
    /// [interruptible](crate::Sleep::interruptible) sleeps, releases it if it is suspended, and makes its
    /// suspend checks tell it to leave. Asking a thread that has exited does nothing.
    ///
    /// # Errors
    ///
    /// [`Error::NotKernelThread`].
    pub fn request_stop(&self) -> Result<(), Error> {
        match self.control(|_| self.record.request(Request::STOP)) {
            Err(Error::Exited) => Ok(()),
            other => other,
        }
    }

    /// Waits until the thread's function has ended and its captures are dropped. Any number of
    /// threads can join it.
    ///
    /// A thread that [ends its process](crate::Current::exit_process) waits for the process's other
    /// threads. Joiners from outside the process wait for that too.
    ///
    /// # Errors
    ///
    /// [`Error::Deadlock`] if it is the calling thread, or [`Error::NotKernelThread`].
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
        if self.is_caller() {
            return Err(Error::Deadlock);
        }
        let (watchers, timeout) = (self.record.watchers(), timeout.into());
        if !self.process().contains_caller() {
            return self.kernel.await_exit(watchers, timeout, &self.record.exit);
        }
        // The thread may be waiting for the caller to leave, so the end of its function must do.
        self.kernel.await_answer(watchers, JOIN, timeout, |table| {
            Ok(match table.thread_index(self.id()) {
                Ok(index) => table.threads[index].finished.clone(),
                Err(_) => self.exit_status().cloned(),
            })
        })
    }

    /// Changes the thread's requests under the table's lock, then makes it look at them.
    fn control<R>(&self, change: impl FnOnce(&mut ThreadEntry) -> R) -> Result<R, Error> {
        if self.id() == 0 {
            return Err(Error::NotKernelThread);
        }
        let result = change(self.kernel.table().thread(self.id())?);
        self.record.poke(self.kernel.host());
        Ok(result)
    }

    pub(crate) fn is_caller(&self) -> bool {
        self.kernel
            .task()
            .with_current(|me| me.is_some_and(|me| me.thread() == self))
    }

    #[inline]
    pub(crate) fn requested(&self, requests: u32) -> bool {
        self.record.requested(requests)
    }

    /// Says, once, whether a suspender woke `key` while this thread was on its way to sleep there.
    pub(crate) fn take_nudge(&self, key: Key) -> bool {
        let nudge = match key {
            Key::Public(channel) if channel == self.channel() => Request::NUDGE,
            Key::Public(channel) if channel == self.record.process.channel() => {
                Request::NUDGE_PROCESS
            }
            _ => return false,
        };
        self.record.withdraw(nudge)
    }

    pub(crate) fn set_state(&self, state: State) {
        let host = self.kernel.host();
        if self
            .record
            .status
            .with(host, |status| mem::replace(&mut status.state, state))
            != state
        {
            self.report(state);
        }
    }

    pub(crate) fn report(&self, state: State) {
        if let Some(observer) = &self.kernel.0.observer {
            // Unwinding from here could leave a guard without its mutex. A second panic aborts.
            let abort = defer(|| panic!("a kthread observer panicked"));
            observer.state_changed(self, state);
            mem::forget(abort);
        }
    }
}

impl PartialEq for Thread {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.record, &other.record)
    }
}

impl Eq for Thread {}

impl Hash for Thread {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

impl fmt::Debug for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Thread")
            .field(&self.id())
            .field(&self.name())
            .finish()
    }
}
