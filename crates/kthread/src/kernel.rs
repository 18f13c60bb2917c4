//! The handle that owns everything else.

use alloc::boxed::Box;
use core::fmt;
use core::panic::{RefUnwindSafe, UnwindSafe};
use core::time::Duration;

use crate::host::OwnTask;
use crate::mutex::Lock;
use crate::shutdown::Handlers;
use crate::sleep_queue::SleepQueues;
use crate::startup::Steps;
use crate::sync::{Arc, try_arc, try_box};
use crate::table::Table;
use crate::thread::ThreadRecord;
use crate::{Current, Error, Host, MutexGuard, Observer, Process, Thread};

type Logger = Box<dyn Fn(fmt::Arguments<'_>) + Send + Sync>;

/// One system of processes, sleep queues, start-up steps and shutdown handlers on a [`Host`].
///
/// Clones are cheap and refer to the same kernel. Separate kernels share nothing, so each test
/// can have its own. Threads keep their kernel alive; dropping a handle stops nothing.
#[derive(Clone)]
pub struct Kernel(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    host: Box<dyn Host>,
    pub(crate) observer: Option<Box<dyn Observer>>,
    pub(crate) logger: Option<Logger>,
    pub(crate) process_limit: usize,
    pub(crate) shutdown_timeout: Duration,
    pub(crate) queues: SleepQueues,
    thread0: Arc<ThreadRecord>,
    table: Lock<Table>,
    /// Held from finding a `Slot` empty until it is filled.
    pub(crate) slots: Lock<()>,
    pub(crate) steps: Lock<Steps>,
    pub(crate) handlers: Lock<Handlers>,
}

// No caller's code runs while any of this is half changed.
impl UnwindSafe for Shared {}
impl RefUnwindSafe for Shared {}

impl Kernel {
    /// Starts configuring a kernel on `host`.
    pub fn builder<H: Host>(host: H) -> KernelBuilder<H> {
        KernelBuilder {
            host,
            observer: Ok(None),
            logger: Ok(None),
            process_limit: usize::MAX,
            shutdown_timeout: Duration::from_secs(60),
            sleep_queues: 64,
        }
    }

    /// The host's monotonic clock. An interrupt handler may call this.
    pub fn now(&self) -> Duration {
        self.host().now()
    }

    /// The calling thread. Every thread that no kernel created appears as thread 0 of process 0:
    /// it can sleep, lock and join, but cannot be suspended, stopped or joined.
    #[doc(alias = "curthread", alias = "curproc")]
    pub fn current(&self) -> Current {
        self.task().with_current(|me| match me {
            Some(me) => me.clone(),
            None => Current::new(Thread::new(self, &self.0.thread0)),
        })
    }

    /// Process 0, which holds the threads that were given no other. It never exits.
    #[doc(alias = "proc0")]
    pub fn process0(&self) -> Process {
        Process::new(self, &self.0.thread0.process)
    }

    /// Whether the calling thread holds any [`Mutex`](crate::Mutex) or
    /// [`RawMutex`](crate::RawMutex).
    pub fn holds_mutex(&self) -> bool {
        self.task().holds_mutex()
    }

    pub(crate) fn host(&self) -> &dyn Host {
        &*self.0.host
    }

    pub(crate) fn task(&self) -> OwnTask {
        OwnTask::of(self.host())
    }

    pub(crate) fn table(&self) -> MutexGuard<'_, Table> {
        self.0.table.lock(self)
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Kernel {}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kernel").finish_non_exhaustive()
    }
}

/// A [`Kernel`]'s settings, from [`Kernel::builder`].
#[must_use]
pub struct KernelBuilder<H> {
    host: H,
    observer: Result<Option<Box<dyn Observer>>, Error>,
    logger: Result<Option<Logger>, Error>,
    process_limit: usize,
    shutdown_timeout: Duration,
    sleep_queues: usize,
}

impl<H: Host> KernelBuilder<H> {
    /// The most processes alive at once, beside process 0. There is no limit by default.
    #[doc(alias = "maxproc")]
    pub fn process_limit(mut self, limit: usize) -> Self {
        self.process_limit = limit;
        self
    }

    /// How long a shutdown handler waits for its daemon to stop: 60 s by default.
    #[doc(alias = "kproc_shutdown_wait")]
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Self {
        self.shutdown_timeout = timeout;
        self
    }

    /// The size of the hash table of channels: 64 by default, at two words each. A wakeup takes
    /// constant time while no more channels than this have sleepers.
    pub fn sleep_queues(mut self, count: usize) -> Self {
        self.sleep_queues = count;
        self
    }

    /// Reports each change of a thread's state to `observer`.
    pub fn observer(mut self, observer: impl Observer) -> Self {
        self.observer = try_box(observer).map(|observer| Some(observer as _));
        self
    }

    /// Passes the shutdown handlers' messages to `logger`, one line a call. By default they are
    /// dropped.
    pub fn logger(mut self, logger: impl Fn(fmt::Arguments<'_>) + Send + Sync + 'static) -> Self {
        self.logger = try_box(logger).map(|logger| Some(logger as _));
        self
    }

    /// Creates the kernel, with process 0 and no threads.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`], or [`Error::Invalid`] for a number of sleep queues out of range.
    pub fn build(self) -> Result<Kernel, Error> {
        if !(1..=1 << 24).contains(&self.sleep_queues) {
            return Err(Error::Invalid("there must be 1 to 16,777,216 sleep queues"));
        }
        let thread0 = ThreadRecord::thread0()?;
        let shared = Shared {
            host: try_box(self.host)?,
            observer: self.observer?,
            logger: self.logger?,
            process_limit: self.process_limit,
            shutdown_timeout: self.shutdown_timeout,
            queues: SleepQueues::new(self.sleep_queues)?,
            table: Lock::new(Table::new(&thread0.process)?),
            thread0,
            slots: Lock::new(()),
            steps: Lock::new(Steps::default()),
            handlers: Lock::new(Handlers::default()),
        };
        try_arc(shared).map(Kernel)
    }
}

impl<H> fmt::Debug for KernelBuilder<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KernelBuilder")
            .field("process_limit", &self.process_limit)
            .field("shutdown_timeout", &self.shutdown_timeout)
            .field("sleep_queues", &self.sleep_queues)
            .finish_non_exhaustive()
    }
}
