//! What callers, the completion thread and the shutdown handlers share, from start to end.

use core::{
    mem::{self, ManuallyDrop},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use busdma::BufferMut;
use busdma_device::{DeviceError, InterruptKind};
use kthread::{Channel, Mutex, Thread};
use triomphe::Arc;

use crate::{
    Error, Identity,
    admin::Admin,
    command::IO_QUEUE,
    controller::{Controller, POLL_INTERVAL},
    heap::{try_arc, try_box},
    io::{Io, Outcome},
    queue::Queue,
    signal::Signal,
};

/// How long a waiter leaves the work to the completion thread before it looks for itself, which is
/// how it notices a time-out or a lost interrupt.
const WATCHDOG_INTERVAL: Duration = Duration::from_millis(100);

/// Dropping it resets the controller, so an error or a panic at any step frees nothing too soon.
pub(crate) struct Shared<B: BufferMut> {
    pub(crate) state: Mutex<State<B>>,
    pub(crate) controller: Controller,
    signal: Signal,
    /// A line stays up until the queue is emptied, so it is masked while the thread works.
    has_line: AtomicBool,
}

/// Invariant: `admin` and `io` are dropped only in `Phase::Reset`.
pub(crate) struct State<B> {
    admin: ManuallyDrop<Admin>,
    pub(crate) io: ManuallyDrop<Io<B>>,
    phase: Phase,
    thread: Option<Thread>,
    /// Why new requests are refused.
    refusal: Option<Error>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    Reset,
    /// It ignored the reset, so it may still use whatever it was given.
    Abandoned,
}

impl<B: BufferMut + Send> Shared<B> {
    /// Resets the controller, and brings it up with an I/O queue for `depth` commands.
    pub(crate) fn start(
        controller: Controller,
        depth: usize,
        interrupts: bool,
    ) -> Result<(Arc<Self>, Identity), Error> {
        controller.reset()?;
        let (tag, signal) = (
            controller.device.dma_tag(),
            Signal::new(&controller.kernel)?,
        );
        let admin = Admin::new(tag)?;
        let queue = Queue::new(tag, IO_QUEUE, depth + 1)?;
        let state = State {
            admin: ManuallyDrop::new(admin),
            io: ManuallyDrop::new(Io::new(queue, signal.clone().into_waker())),
            phase: Phase::Running,
            thread: None,
            refusal: None,
        };
        let mut shared = Self {
            state: Mutex::new_in(state, &controller.kernel),
            controller,
            signal,
            has_line: AtomicBool::new(false),
        };

        let (State { admin, io, .. }, controller) = (shared.state.get_mut(), &shared.controller);
        // SAFETY: by `State`'s invariant, the rings outlive a reset.
        unsafe { controller.start(&admin.queue) }?;
        let identity = admin.identify(controller)?;
        io.prepare(controller.device.dma_tag(), &identity)?;
        // SAFETY: as above.
        unsafe { admin.create_queue(controller, &io.queue, interrupts) }?;
        Ok((try_arc(shared)?, identity))
    }

    /// Whatever the outcome, the handler keeps `this` alive until `stop_completion_thread`.
    pub(crate) fn start_completion_thread(this: &Arc<Self>) -> Result<(), Error> {
        let shared = this.clone();
        let handler = try_box(move || {
            if shared.has_line.load(Relaxed) {
                shared.controller.mask_interrupt(true);
            }
            shared.signal.raise();
        })?;
        match this.controller.device.attach_interrupt(handler) {
            Err(DeviceError::Unsupported(_)) => return Ok(()),
            kind => this.has_line.store(kind? == InterruptKind::Line, Relaxed),
        }
        if this.has_line.load(Relaxed) {
            // An earlier driver may have masked it after its last reset.
            this.controller.mask_interrupt(false);
        }
        let shared = this.clone();
        let thread = this.controller.kernel.spawn("nvme", move |me| {
            while shared.signal.wait(me) {
                // A controller that has failed may hold its line for ever.
                let running = shared.service(&mut shared.state.lock());
                if running && shared.has_line.load(Relaxed) {
                    shared.controller.mask_interrupt(false);
                }
            }
        })?;
        this.state.lock().thread = Some(thread);
        Ok(())
    }
}

impl<B: BufferMut> Shared<B> {
    /// Does what is due, and says whether the controller still runs.
    pub(crate) fn service(&self, state: &mut State<B>) -> bool {
        if state.phase == Phase::Running
            && let Err(error) = state.io.service(&self.controller)
        {
            state.end(&self.controller, error);
        }
        self.controller.kernel.wakeup(Channel::of(self));
        state.phase == Phase::Running
    }

    pub(crate) fn wait(&self, slot: usize) -> Outcome<B> {
        self.wait_until(|state| state.io.take_outcome(slot))
    }

    fn wait_until<T>(&self, mut look: impl FnMut(&mut State<B>) -> Option<T>) -> T {
        let mut state = self.state.lock();
        if state.phase == Phase::Running {
            // A batch, on this thread or another, may be holding the command back.
            state.io.queue.announce(&self.controller);
        }
        // Taking completions here before the first sleep often saves that sleep.
        let mut unattended = true;
        loop {
            if let Some(found) = look(&mut state) {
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
            let sleep = self.controller.kernel.sleep(Channel::of(self), "nvmeio");
            unattended =
                sleep.timeout(interval).wait_with(&mut state).is_err() || state.thread.is_none();
        }
    }

    /// Waiters poll from here on.
    pub(crate) fn stop_completion_thread(&self) {
        self.controller.device.detach_interrupt();
        let thread = self.state.lock().thread.take();
        if let Some(thread) = thread {
            // It fails only if the thread has already gone.
            let _ = thread.request_stop();
            let _ = thread.join();
        }
        if self.has_line.swap(false, Relaxed) {
            // Nothing would quiet it now, and others may share it.
            self.controller.mask_interrupt(true);
        }
        self.controller.kernel.wakeup(Channel::of(self));
    }

    pub(crate) fn drain(&self) {
        self.state.lock().refusal.get_or_insert(Error::ShutDown);
        self.wait_until(|state| state.io.is_idle().then_some(()));
    }

    pub(crate) fn shut_down(&self) -> Result<(), Error> {
        self.drain();
        self.stop_completion_thread();
        let mut state = self.state.lock();
        if state.phase == Phase::Running {
            let cause = state.admin.shut_down(&self.controller).err();
            state.end(&self.controller, cause.unwrap_or(Error::ShutDown));
        }
        match &state.refusal {
            None | Some(Error::ShutDown) => Ok(()),
            Some(cause) => Err(cause.clone()),
        }
    }
}

impl<B: BufferMut> Drop for Shared<B> {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        state.end(&self.controller, Error::ShutDown);
        if state.phase == Phase::Reset {
            // SAFETY: neither is used again.
            unsafe {
                ManuallyDrop::drop(&mut state.io);
                ManuallyDrop::drop(&mut state.admin);
            }
        }
    }
}

impl<B: BufferMut> State<B> {
    /// A slot for a new request.
    pub(crate) fn admit(&self) -> Result<usize, Error> {
        self.refusal.clone().map_or(Ok(()), Err)?;
        self.io.free_slot().ok_or(Error::QueueFull)
    }

    /// Stops the controller for good, and fails what is unfinished.
    fn end(&mut self, controller: &Controller, cause: Error) {
        if self.phase != Phase::Running {
            return;
        }
        self.phase = match controller.reset() {
            Ok(()) => Phase::Reset,
            Err(_) => Phase::Abandoned,
        };
        let cause = self.refusal.insert(cause);
        self.io.abort(cause, self.phase == Phase::Reset);
    }
}
