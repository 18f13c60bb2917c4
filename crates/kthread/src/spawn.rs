//! A thread's way into the table, onto the host, and out again.

use alloc::{boxed::Box, string::String};
use core::any::Any;
use core::{fmt, mem};

use crate::current::Exiting;
use crate::process::ProcessRecord;
use crate::sync::{AtomicU32, defer, try_arc, try_box, try_grow, try_string};
use crate::table::{ProcessEntry, ThreadEntry};
use crate::thread::{Request, ThreadRecord};
use crate::watch::Event;
use crate::{Channel, Current, Error, Exit, Kernel, Process, Slot, State, Thread};

type Body = Box<dyn FnOnce(&Current) + Send>;

impl Kernel {
    /// Runs `body` on a new thread of process 0.
    ///
    /// # Errors
    ///
    /// As for [`ThreadBuilder::spawn`].
    pub fn spawn(
        &self,
        name: &str,
        body: impl FnOnce(&Current) + Send + 'static,
    ) -> Result<Thread, Error> {
        self.thread(name).spawn(body)
    }

    /// Runs `body` on the first thread of a new process. Both are called `name`.
    ///
    /// # Errors
    ///
    /// As for [`ThreadBuilder::spawn`].
    #[doc(alias = "kproc_create", alias = "kthread_create")]
    pub fn spawn_process(
        &self,
        name: &str,
        body: impl FnOnce(&Current) + Send + 'static,
    ) -> Result<Process, Error> {
        Ok(self
            .thread(name)
            .in_new_process(name)
            .spawn(body)?
            .process())
    }

    /// Starts configuring a thread called `name`.
    #[doc(alias = "kthread_add")]
    pub fn thread<'a>(&'a self, name: &'a str) -> ThreadBuilder<'a> {
        ThreadBuilder {
            kernel: self,
            name,
            home: Home::Process0,
            stack_size: None,
            cpu: None,
            stopped: false,
            channel: None,
            process_channel: None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Home<'a> {
    Process0,
    Existing(&'a Process),
    New(&'a str),
    Slot(&'a Slot<Process>, &'a str),
}

/// A new thread's settings, from [`Kernel::thread`]. By default it joins process 0.
#[derive(Clone, Debug)]
#[must_use = "no thread is created until `spawn` is called"]
pub struct ThreadBuilder<'a> {
    kernel: &'a Kernel,
    name: &'a str,
    home: Home<'a>,
    stack_size: Option<usize>,
    cpu: Option<usize>,
    stopped: bool,
    channel: Option<Channel>,
    process_channel: Option<Channel>,
}

impl<'a> ThreadBuilder<'a> {
    /// Adds the thread to `process`.
    pub fn in_process(mut self, process: &'a Process) -> Self {
        self.home = Home::Existing(process);
        self
    }

    /// Makes it the first thread of a new process called `name`.
    pub fn in_new_process(mut self, name: &'a str) -> Self {
        self.home = Home::New(name);
        self
    }

    /// Adds the thread to the process in `slot`. If there is none, it creates one called `name`
    /// and stores it there before the thread runs. Two first calls at once make one process.
    #[doc(alias = "kproc_kthread_add")]
    pub fn in_process_or_new(mut self, slot: &'a Slot<Process>, name: &'a str) -> Self {
        self.home = Home::Slot(slot, name);
        self
    }

    /// The stack's size in bytes, raised to the host's minimum. 0 is the host's default.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.stack_size = (bytes != 0).then_some(bytes);
        self
    }

    /// Binds the thread to one CPU, by the host's numbering.
    #[doc(alias = "sched_bind")]
    pub fn cpu(mut self, cpu: usize) -> Self {
        self.cpu = Some(cpu);
        self
    }

    /// Holds the thread until [`Thread::start`], so that its handle can be stored first.
    #[doc(alias = "RFSTOPPED")]
    pub fn start_stopped(mut self) -> Self {
        self.stopped = true;
        self
    }

    /// Chooses [`Thread::channel`], for a layer that has handles of its own.
    pub fn channel(mut self, channel: Channel) -> Self {
        self.channel = Some(channel);
        self
    }

    /// Chooses [`Process::channel`], if a process is created.
    pub fn process_channel(mut self, channel: Channel) -> Self {
        self.process_channel = Some(channel);
        self
    }

    /// Creates the thread, which calls `body` and exits when that returns.
    ///
    /// # Errors
    ///
    /// - [`Error::NoMemory`]: there is no room for the thread or its stack.
    /// - [`Error::ProcessLimit`]: a new process would be one too many.
    /// - [`Error::Exited`]: the process has exited or is exiting.
    /// - [`Error::Invalid`]: the CPU cannot be used, or the process is another kernel's.
    pub fn spawn(self, body: impl FnOnce(&Current) + Send + 'static) -> Result<Thread, Error> {
        self.spawn_boxed(try_box(body)?)
    }

    fn spawn_boxed(self, body: Body) -> Result<Thread, Error> {
        let Home::Slot(slot, name) = self.home else {
            return self.launch(body);
        };
        let filling = self.kernel.0.slots.lock(self.kernel);
        if let Some(process) = slot.get() {
            drop(filling);
            return self.in_process(process).launch(body);
        }
        let stopped = self.stopped;
        let thread = self.in_new_process(name).start_stopped().launch(body)?;
        slot.fill(thread.process(), &thread, stopped)?;
        Ok(thread)
    }

    fn launch(self, body: Body) -> Result<Thread, Error> {
        let (thread, held) = self.admit()?;
        thread.report(State::Created);
        self.kernel.tell(|| Event::Created(&thread));
        self.kernel.host().spawn(Start {
            thread: thread.clone(),
            stack_size: self.stack_size,
            held,
            body: Some(body),
            retired: false,
        })?;
        Ok(thread)
    }

    /// Enters the thread in the table, and says whether it must wait before it starts.
    fn admit(&self) -> Result<(Thread, bool), Error> {
        let kernel = self.kernel;
        let mut table = kernel.table();
        let (process, suspended) = match self.home {
            Home::Process0 => (table.processes[0].record.clone(), false),
            Home::Existing(process) if process.kernel != *kernel => {
                return Err(Error::Invalid("the process belongs to another kernel"));
            }
            Home::Existing(process) => {
                let entry = table.live_process(process.id())?;
                (entry.record.clone(), entry.suspend_requested)
            }
            Home::New(name) | Home::Slot(_, name) => {
                let limit = kernel.0.process_limit;
                if table.processes.len() > limit {
                    return Err(Error::ProcessLimit { limit });
                }
                try_grow(&mut table.processes)?;
                (
                    ProcessRecord::new(table.next_process_id, name, self.process_channel)?,
                    false,
                )
            }
        };
        let requests = if self.stopped { Request::HOLD } else { 0 }
            | if suspended {
                Request::SUSPEND_PROCESS
            } else {
                0
            };
        let record = try_arc(ThreadRecord {
            cpu: self.cpu,
            channel: self.channel,
            requests: AtomicU32::new(requests | Request::FIRST_CHECK),
            ..ThreadRecord::new(table.next_thread_id, self.name, process, State::Created)?
        })?;
        try_grow(&mut table.threads)?;

        // Nothing fails from here on.
        if record.process.id == table.next_process_id {
            table.next_process_id += 1;
            table
                .processes
                .push(ProcessEntry::new(record.process.clone()));
        }
        table.process(record.process.id)?.threads += 1;
        table.next_thread_id += 1;
        let thread = Thread::new(kernel, &record);
        let held = requests != 0;
        table.threads.push(ThreadEntry {
            record,
            in_check: held,
            finished: None,
            resumes: 0,
        });
        Ok((thread, held))
    }
}

/// A thread that waits for its [`Host`](crate::Host) to run it.
///
/// If it is dropped instead, the thread exits with [`Exit::NeverRan`].
pub struct Start {
    thread: Thread,
    stack_size: Option<usize>,
    held: bool,
    body: Option<Body>,
    retired: bool,
}

impl Start {
    /// The thread's name, for debuggers and the host's own listings.
    pub fn name(&self) -> &str {
        self.thread.name()
    }

    /// The least size of its stack in bytes, or `None` for the host's default.
    pub fn stack_size(&self) -> Option<usize> {
        self.stack_size
    }

    /// The only CPU that it may run on.
    pub fn cpu(&self) -> Option<usize> {
        self.thread.cpu()
    }

    /// Runs the thread's whole life. The host calls this on the new thread.
    pub fn run(mut self) {
        let me = Current::new(self.thread.clone());
        let (host, task) = (me.kernel().host(), me.kernel().task());
        let set_task = |task| {
            me.thread()
                .record
                .status
                .with(host, |status| status.task = task)
        };
        set_task(Some(task.as_ptr()));
        let _clear = defer(|| set_task(None));
        task.run_as(&me, || {
            let joiners = me.thread().record.watchers().channel();
            me.kernel().tell(|| Event::Started(me.thread(), joiners));
            let mut ran = false;
            let outcome = host.catch_unwind(&mut || {
                if self.held {
                    me.wait_for_release();
                }
                // A thread that was started runs, even if it has since been asked to stop.
                if let Some(body) = self.body.take()
                    && !me.thread().requested(Request::HOLD)
                {
                    ran = true;
                    me.thread().set_state(State::Running);
                    body(&me);
                }
            });
            me.finish(match &outcome {
                Err(payload) if !payload.is::<Exiting>() => {
                    Exit::Panicked(panic_message(&**payload))
                }
                _ if ran => me.exit_code(),
                _ => Exit::NeverRan,
            });
            self.retired = true;
        });
    }
}

impl Drop for Start {
    fn drop(&mut self) {
        if !self.retired {
            let _retire = defer(|| self.thread.retire(Exit::NeverRan));
            self.body = None;
        }
    }
}

impl fmt::Debug for Start {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Start").field(&self.thread).finish()
    }
}

fn panic_message(payload: &(dyn Any + Send)) -> String {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(payload.downcast_ref::<&str>().copied());
    try_string(message.unwrap_or("a panic with no message")).unwrap_or_default()
}

impl Thread {
    /// Takes the thread out of the table, with its process if it was the last, and tells all
    /// who wait for either.
    pub(crate) fn retire(&self, exit: Exit) {
        let (kernel, record, process) = (&self.kernel, &self.record, &self.record.process);
        self.report(State::Exited);
        let mut table = kernel.table();
        let (Ok(index), Ok(process_index)) = (
            table.thread_index(record.id),
            table.process_index(process.id),
        ) else {
            return;
        };
        table.threads.remove(index);
        record.request(Request::STOP);
        let entry = &mut table.processes[process_index];
        entry.threads -= 1;
        let decided = entry.last_out.is_some() || matches!(entry.exit, Exit::Panicked(_));
        if !decided && exit != Exit::NeverRan {
            entry.exit = exit.clone();
        }
        let last = entry.threads == 0 && process.id != 0;
        if last {
            process
                .exit
                .call_once(|| mem::replace(&mut entry.exit, Exit::NeverRan));
            table.processes.remove(process_index);
        }
        record.exit.call_once(|| exit);
        // These come before any join returns, after which the addresses may be something else's.
        kernel.wakeup(record.channel());
        if last {
            kernel.wakeup(process.channel());
        }
        drop(table);

        kernel.wake(record.watchers(), usize::MAX);
        kernel.wake(process.watchers(), usize::MAX);
    }
}
