//! What a queue's callers and its completion thread share, and how they wait.

use core::{
    mem::{self, ManuallyDrop},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use busdma::BufferMut;
use busdma_device::{DeviceError, Interrupt, InterruptKind};
use kthread::{Channel, Mutex, Thread};
use triomphe::Arc;

use crate::{Error, controller::POLL_INTERVAL, io::Io, lifetime::Lifetime, slot::Outcome};

/// How long a waiter leaves the work to the completion thread before it looks for itself, which is
/// how it notices a time-out or a lost interrupt.
const WATCHDOG_INTERVAL: Duration = Duration::from_millis(100);

/// Dropping it stops the controller, which is what lets it free its rings.
///
/// The alignment keeps two queues' locks out of one cache line.
#[repr(align(128))]
pub(crate) struct Worker<B: BufferMut> {
    pub(crate) state: Mutex<State<B>>,
    pub(crate) lifetime: Arc<Lifetime>,
    /// A line stays up until the queue is emptied, so it is masked while the thread works.
    has_line: AtomicBool,
}

pub(crate) struct State<B> {
    /// Dropped only once the controller has stopped.
    pub(crate) io: ManuallyDrop<Io<B>>,
    /// Calls of `batch` that are in progress.
    pub(crate) batches: usize,
    thread: Option<Thread>,
    /// Why new requests are refused.
    refusal: Option<Error>,
}

impl<B: BufferMut + Send> Worker<B> {
    /// Does nothing for a device that has no interrupt.
    pub(crate) fn start_thread(this: &Arc<Self>, vector: u16) -> Result<(), Error> {
        let (controller, worker) = (&this.lifetime.controller, this.clone());
        let filter = move || {
            worker.mask_line(true);
            1
        };
        let mut interrupt = match Interrupt::attach(&controller.device, vector, filter) {
            Err(DeviceError::Unsupported(_)) => return Ok(()),
            Err(DeviceError::NoMemory) => return Err(Error::NoMemory),
            attached => attached?,
        };
        (this.has_line).store(interrupt.kind() == InterruptKind::Line, Relaxed);
        // An earlier driver may have masked it after its last reset.
        this.mask_line(false);
        this.state.lock().io.waker = interrupt.waker();
        let worker = this.clone();
        let thread = controller.kernel.spawn("nvme", move |me| {
            while me.keep_running() {
                // A controller that has failed may hold its line for ever.
                if interrupt.sleep(me.kernel(), None).is_ok()
                    && worker.service(&mut worker.state.lock())
                {
                    worker.mask_line(false);
                }
            }
        })?;
        this.state.lock().thread = Some(thread);
        Ok(())
    }
}

impl<B: BufferMut> Worker<B> {
    pub(crate) fn new(io: Io<B>, lifetime: Arc<Lifetime>) -> Self {
        let state = State {
            io: ManuallyDrop::new(io),
            batches: 0,
            thread: None,
            refusal: None,
        };
        Self {
            state: Mutex::new_in(state, &lifetime.controller.kernel),
            lifetime,
            has_line: AtomicBool::new(false),
        }
    }

    /// A slot for a new request.
    pub(crate) fn admit(&self, state: &mut State<B>) -> Result<usize, Error> {
        self.is_running(state);
        state.refusal.clone().map_or(Ok(()), Err)?;
        state.io.free_slot().ok_or(Error::QueueFull)
    }

    /// Does what is due, and says whether the controller still runs.
    pub(crate) fn service(&self, state: &mut State<B>) -> bool {
        if self.is_running(state)
            && let Err(error) = state.io.service(&self.lifetime.controller)
        {
            self.lifetime.end(error);
        }
        self.lifetime.controller.kernel.wakeup(Channel::of(self));
        self.is_running(state)
    }

    /// If the controller has ended, through this queue or another, this fails what is unfinished here.
    pub(crate) fn is_running(&self, state: &mut State<B>) -> bool {
        let Some(end) = self.lifetime.ended() else {
            return true;
        };
        state.io.abort(&end);
        state.refusal = Some(end.cause);
        false
    }

    pub(crate) fn wait(&self, all: &[Arc<Self>], slot: usize) -> Outcome<B> {
        self.wait_until(all, |io| io.take_outcome(slot))
    }

    /// `all` are the controller's workers.
    fn wait_until<T>(&self, all: &[Arc<Self>], mut look: impl FnMut(&mut Io<B>) -> Option<T>) -> T {
        let (controller, mut state) = (&self.lifetime.controller, self.state.lock());
        if self.is_running(&mut state) {
            // A batch, on this thread or another, may be holding the command back.
            state.io.rings.announce(controller);
        }
        // Taking completions here before the first sleep often saves that sleep.
        let mut unattended = true;
        loop {
            if let Some(found) = look(&mut state.io) {
                return found;
            }
            if mem::take(&mut unattended) {
                self.service(&mut state);
                continue;
            }
            let interval = match state.thread {
                Some(_) => WATCHDOG_INTERVAL,
                None => POLL_INTERVAL,
            };
            let sleep = controller.kernel.sleep(Channel::of(self), "nvmeio");
            unattended =
                sleep.timeout(interval).wait_with(&mut state).is_err() || state.thread.is_none();
            if unattended && state.io.awaits_bounce_space() {
                // Another queue may hold that space for commands that nobody announces or completes.
                drop(state);
                (all.iter()).for_each(|worker| _ = worker.service(&mut worker.state.lock()));
                state = self.state.lock();
            }
        }
    }

    /// Waiters poll from here on.
    pub(crate) fn stop_thread(&self) {
        let thread = self.state.lock().thread.take();
        if let Some(thread) = thread {
            // It fails only if the thread has already gone. Its interrupt goes with it.
            let _ = thread.request_stop();
            let _ = thread.join();
        }
        // Nothing would quiet it now, and others may share it.
        self.mask_line(true);
        self.has_line.store(false, Relaxed);
        self.lifetime.controller.kernel.wakeup(Channel::of(self));
    }

    /// Refuses new requests, and waits for the others.
    pub(crate) fn drain(&self, all: &[Arc<Self>]) {
        self.state.lock().refusal.get_or_insert(Error::ShutDown);
        self.wait_until(all, |io| io.is_idle().then_some(()));
    }

    fn mask_line(&self, masked: bool) {
        if self.has_line.load(Relaxed) {
            self.lifetime.controller.mask_interrupt(masked);
        }
    }
}

impl<B: BufferMut> Drop for Worker<B> {
    fn drop(&mut self) {
        let (end, io) = (
            self.lifetime.end(Error::ShutDown),
            &mut self.state.get_mut().io,
        );
        io.abort(&end);
        if end.stopped {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(io) };
        }
    }
}
