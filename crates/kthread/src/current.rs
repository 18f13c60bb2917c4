//! A thread, seen from inside: the suspend check and exit.

use alloc::boxed::Box;
use core::marker::PhantomData;
use core::panic::Location;

use crate::thread::Request;
use crate::watch::{Event, Until, Wait};
use crate::{Error, Exit, Kernel, Process, Sleep, State, Thread};

/// The payload that unwinds a thread which exits from some depth.
pub(crate) struct Exiting;

/// The calling thread, with what only it can do. Each thread's function is given one, and
/// [`Kernel::current`] gives another.
///
/// There are two ways to leave. [`keep_running`](Self::keep_running),
/// [`set_exit_code`](Self::set_exit_code) and [`begin_process_exit`](Self::begin_process_exit)
/// return, and the thread then returns from its function; they suit every host.
/// [`suspend_check`](Self::suspend_check), [`exit`](Self::exit) and
/// [`exit_process`](Self::exit_process) leave from any depth by unwinding.
#[derive(Clone, Debug)]
pub struct Current {
    thread: Thread,
    not_send: PhantomData<*mut ()>,
}

impl Current {
    pub(crate) fn new(thread: Thread) -> Self {
        Self {
            thread,
            not_send: PhantomData,
        }
    }

    /// The thread's handle.
    #[inline]
    pub fn thread(&self) -> &Thread {
        &self.thread
    }

    /// The thread's process.
    pub fn process(&self) -> Process {
        self.thread.process()
    }

    /// The thread's kernel.
    pub fn kernel(&self) -> &Kernel {
        &self.thread.kernel
    }

    /// Whether the thread has been asked to stop, or its process is exiting. It never suspends.
    #[inline]
    pub fn stop_requested(&self) -> bool {
        self.thread.requested(Request::STOP)
    }

    /// The suspend check: stays here while the thread or its process is suspended, then says
    /// whether to go on. `false` means that the thread must now return from its function.
    ///
    /// With no request pending it is one load and takes no lock.
    #[inline]
    #[must_use = "`false` means that the thread must leave"]
    #[track_caller]
    pub fn keep_running(&self) -> bool {
        !self.thread.requested(u32::MAX) || self.answer_requests()
    }

    /// Like [`keep_running`](Self::keep_running), but [exits](Self::exit) where that says `false`.
    /// In a destructor of a thread that is already unwinding, it returns instead.
    #[inline]
    #[doc(alias = "kthread_suspend_check", alias = "kproc_suspend_check")]
    #[track_caller]
    pub fn suspend_check(&self) {
        if !self.keep_running() && !self.kernel().host().is_unwinding() {
            self.leave();
        }
    }

    /// Sets the code that joiners get when the thread's function returns. It starts as 0.
    pub fn set_exit_code(&self, code: i32) {
        let status = &self.thread.record.status;
        status.with(self.kernel().host(), |status| status.exit_code = code);
    }

    /// Ends the thread with `code`, from any depth, running destructors on the way. A
    /// `catch_unwind` in between must pass on payloads that it does not know.
    ///
    /// Where the host cannot unwind, the thread exits as far as others can tell, but its
    /// destructors do not run and its stack is never freed.
    ///
    /// # Panics
    ///
    /// On a thread that no kernel created.
    #[doc(alias = "kthread_exit")]
    #[track_caller]
    pub fn exit(&self, code: i32) -> ! {
        self.set_exit_code(code);
        self.leave()
    }

    /// Starts the exit of the whole process with `code`, after which this thread should return.
    ///
    /// The other threads are [asked to stop](Thread::request_stop), and this one exits once they
    /// have. If the process is already exiting, only this thread's code is set.
    ///
    /// # Errors
    ///
    /// [`Error::NotKernelThread`] in process 0, which never exits.
    pub fn begin_process_exit(&self, code: i32) -> Result<(), Error> {
        self.set_exit_code(code);
        self.process().begin_exit(|process| {
            process.last_out = Some(self.thread.id());
            process.exit = Exit::Code(code);
        })
    }

    /// [`begin_process_exit`](Self::begin_process_exit), then [`exit`](Self::exit). In process 0
    /// it ends only this thread.
    ///
    /// # Panics
    ///
    /// On a thread that no kernel created.
    #[doc(alias = "kproc_exit")]
    #[track_caller]
    pub fn exit_process(&self, code: i32) -> ! {
        let _ = self.begin_process_exit(code);
        self.leave()
    }

    #[cold]
    #[track_caller]
    fn answer_requests(&self) -> bool {
        // A suspender that still saw the flag made its request before this, so the request shows below.
        self.thread.record.withdraw(Request::FIRST_CHECK);
        if !self.thread.requested(u32::MAX) {
            return true;
        }
        self.wait_for_release();
        self.thread.set_state(State::Running);
        !self.stop_requested()
    }

    /// Stays here while the thread is held or suspended, unless it is asked to stop.
    #[track_caller]
    pub(crate) fn wait_for_release(&self) {
        let (kernel, record) = (self.kernel(), &self.thread.record);
        let pending = || {
            let suspended =
                record.requested(Request::ANY_SUSPEND) && !record.requested(Request::LET_GO);
            (record.requested(Request::HOLD), suspended)
        };
        while !self.stop_requested() {
            // The state changes first, so that it shows by the time a suspender returns.
            let (held, suspended) = pending();
            if suspended && !held {
                self.thread.set_state(State::Suspended);
            }
            let mut table = kernel.table();
            if pending() != (held, suspended) {
                continue;
            }
            if record.withdraw(Request::LET_GO) {
                // This was no check, so a suspender's wakeup is still owed.
                break;
            }
            record.withdraw(Request::NUDGE | Request::NUDGE_PROCESS);
            let stay = held || suspended;
            if let Ok(entry) = table.thread(record.id) {
                entry.in_check = stay;
            }
            drop(table);
            if !stay {
                break;
            }
            kernel.wake(record.watchers(), usize::MAX);
            kernel.wake(record.process.watchers(), usize::MAX);
            // Waiting for the table may have used up the token that came with a stop request.
            if !self.stop_requested() {
                let (until, line) = (Until::Released, Location::caller());
                kernel.tell(|| {
                    Event::Blocking(Wait {
                        until,
                        timed: false,
                        line,
                    })
                });
                kernel.host().park(None);
                kernel.tell(|| Event::Resumed);
            }
        }
    }

    #[cold]
    #[track_caller]
    fn leave(&self) -> ! {
        assert!(self.thread.is_caller(), "only a kernel thread can exit");
        let (host, line) = (self.kernel().host(), Location::caller());
        self.kernel().tell(|| Event::Leaving(line));
        host.unwind(Box::new(Exiting));
        self.finish(self.exit_code());
        // Other threads may still borrow from this stack, so it has to stay.
        loop {
            host.park(None);
        }
    }

    pub(crate) fn exit_code(&self) -> Exit {
        let status = &self.thread.record.status;
        Exit::Code(status.with(self.kernel().host(), |status| status.exit_code))
    }

    /// Ends the thread, after the rest of its process if it called for that to exit.
    pub(crate) fn finish(&self, exit: Exit) {
        let (kernel, record) = (self.kernel(), &self.thread.record);
        kernel.tell(|| Event::Finished);
        let mut table = kernel.table();
        let last_out = table
            .process(record.process.id)
            .is_ok_and(|process| process.last_out == Some(record.id));
        if last_out && let Ok(entry) = table.thread(record.id) {
            entry.finished = Some(exit.clone());
        }
        drop(table);
        if last_out {
            // One of the threads to wait for may be trying to suspend or join this one.
            kernel.wake(record.watchers(), usize::MAX);
            let alone = || {
                kernel
                    .table()
                    .process(record.process.id)
                    .is_ok_and(|process| process.threads == 1)
            };
            // It has no time-out and no request ends it, so it cannot fail.
            let _ = Sleep::new(
                kernel,
                record.process.watchers(),
                Some("exit"),
                Location::caller(),
            )
            .for_a_lock()
            .until(alone);
        }
        self.thread.retire(exit);
    }
}
