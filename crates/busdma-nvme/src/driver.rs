//! The driver's interface and life: attach, requests, the completion thread and shutdown.

use alloc::{boxed::Box, sync::Arc, task::Wake, vec::Vec};
use core::{
    fmt, mem,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use busdma::BufferMut;
use busdma_device::{Device, DeviceError, InterruptKind};
use kthread::{Channel, HandlerId, Kernel, Mutex, Priority, ShutdownEvent, Thread};

use crate::{
    Error, Failed, Identity,
    admin::Admin,
    command::IO_QUEUE,
    controller::{Controller, POLL_INTERVAL},
    io::{Io, Outcome, Request},
    queue::Queue,
    signal::Signal,
};

/// How long a waiter leaves the work to the completion thread before it looks for itself, which is
/// how it notices a time-out or a lost interrupt.
const WATCHDOG_INTERVAL: Duration = Duration::from_millis(100);

/// How to attach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    depth: u8,
    timeout: Duration,
    polled: bool,
}

impl Options {
    /// 32 requests at once, 30 seconds for a command, and interrupts if the device has them.
    pub const fn new() -> Self {
        Self {
            depth: 32,
            timeout: Duration::from_secs(30),
            polled: false,
        }
    }

    /// The most requests at once: at least 1, and no more than the controller allows.
    pub const fn depth(self, depth: u8) -> Self {
        Self { depth, ..self }
    }

    /// How long a command may take.
    pub const fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// No interrupt and no thread: [`Nvme::poll`] and [`Pending::wait`] do the work.
    pub const fn polled(mut self) -> Self {
        self.polled = true;
        self
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

/// A controller that reads and writes buffers of type `B`. Dropping it shuts it down.
pub struct Nvme<B: BufferMut + Send = Vec<u8>> {
    shared: Arc<Shared<B>>,
    identity: Identity,
    depth: usize,
    /// Calls of `batch` that are in progress.
    batches: AtomicUsize,
    shutdown_handlers: Vec<HandlerId>,
}

struct Shared<B: BufferMut> {
    controller: Arc<Controller>,
    state: Mutex<State<B>>,
}

struct State<B> {
    /// `None` only if the controller could not be stopped, and its memory has been leaked.
    admin: Option<Admin>,
    io: mem::ManuallyDrop<Io<B>>,
    thread: Option<Thread>,
    /// Why new requests are refused.
    refusal: Option<Error>,
    /// Whether the controller has been reset, or given up on.
    ended: bool,
}

impl<B: BufferMut + Send> Nvme<B> {
    /// Resets the controller and brings it up. It sleeps.
    ///
    /// # Errors
    ///
    /// If memory is short, or the controller is unsuitable or does not answer.
    pub fn attach(
        device: Arc<dyn Device>,
        kernel: &Kernel,
        options: Options,
    ) -> Result<Self, Error> {
        let controller = Arc::new(Controller::new(device, kernel, options.timeout)?);
        controller.reset()?;
        let (tag, signal) = (controller.device.dma_tag(), Signal::new(kernel));
        let entries = (usize::from(options.depth.max(1)) + 1).min(controller.max_queue_entries());
        let mut admin = Admin::new(tag)?;
        let mut io = Io::new(Queue::new(tag, IO_QUEUE, entries)?, signal.clone().into());

        let mut bring_up = || {
            // SAFETY: both queues go into `State`, which frees them only after a reset.
            unsafe { controller.start(&admin.queue) }?;
            let identity = admin.identify(&controller)?;
            io.prepare(tag, &identity)?;
            // SAFETY: as above.
            unsafe { admin.create_queue(&controller, &io.queue, !options.polled) }?;
            Ok::<_, Error>(identity)
        };
        let identity = bring_up();
        let io = mem::ManuallyDrop::new(io);
        let state = State {
            admin: Some(admin),
            io,
            thread: None,
            refusal: None,
            ended: false,
        };
        let shared = Arc::new(Shared {
            controller,
            state: Mutex::new_in(state, kernel),
        });
        let mut nvme = Self {
            shared,
            identity: identity?,
            depth: entries - 1,
            batches: AtomicUsize::new(0),
            shutdown_handlers: Vec::new(),
        };
        if !options.polled {
            nvme.start_completion_thread(signal)?;
        }
        nvme.on_shutdown(ShutdownEvent::PreSync, Shared::stop_completion_thread)?;
        nvme.on_shutdown(ShutdownEvent::PostSync, Shared::drain)?;
        nvme.on_shutdown(ShutdownEvent::Final, |shared| _ = shared.shut_down())?;
        Ok(nvme)
    }

    /// What the controller says of itself.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The most requests that can be [`Pending`] at once.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Starts to fill `buffer` from the disk, from `block` on.
    pub fn read(&self, block: u64, buffer: B) -> Pending<'_, B> {
        self.submit(false, block, buffer)
    }

    /// Starts to write `buffer` to the disk, from `block` on.
    pub fn write(&self, block: u64, buffer: B) -> Pending<'_, B> {
        self.submit(true, block, buffer)
    }

    /// Tells the controller of the requests that `submit` makes all at once, at its end. That saves a
    /// register write for each. Waiting inside `submit` works, but may add a delay.
    pub fn batch<T>(&self, submit: impl FnOnce() -> T) -> T {
        struct End<'a, B: BufferMut + Send>(&'a Nvme<B>);
        impl<B: BufferMut + Send> Drop for End<'_, B> {
            fn drop(&mut self) {
                self.0.batches.fetch_sub(1, Relaxed);
                self.0.poll();
            }
        }
        self.batches.fetch_add(1, Relaxed);
        let _end = End(self);
        submit()
    }

    /// Makes the writes that have completed safe from a loss of power.
    ///
    /// # Errors
    ///
    /// As for [`Pending::wait`].
    pub fn flush(&self) -> Result<(), Error> {
        let mut state = self.shared.state.lock();
        let slot = state.admit()?;
        state.io.begin_flush(&self.shared.controller, slot);
        drop(state);
        Ok(self.shared.wait(slot).map(drop)?)
    }

    /// Takes completions, and starts commands that were waiting. It does not sleep for the device.
    pub fn poll(&self) {
        self.shared.service(&mut self.shared.state.lock());
    }

    /// Lets requests finish, refuses new ones, and shuts the controller down.
    ///
    /// # Errors
    ///
    /// If the controller has failed, now or earlier.
    pub fn shut_down(&self) -> Result<(), Error> {
        self.shared.shut_down()
    }

    fn submit(&self, write: bool, first: u64, mut buffer: B) -> Pending<'_, B> {
        let len = buffer
            .fragments()
            .map(|fragment| fragment.len())
            .fold(0, usize::saturating_add);
        let Identity {
            block_size, blocks, ..
        } = self.identity;
        let count = (len / block_size) as u64;
        let mut state = self.shared.state.lock();
        let slot = if len % block_size != 0 {
            Err(Error::PartialBlock { len, block_size })
        } else if first.checked_add(count).is_none_or(|end| end > blocks) {
            Err(Error::OutOfRange {
                first,
                count,
                blocks,
            })
        } else {
            state.admit()
        };
        let slot = match slot {
            Ok(slot) => {
                let request = Request {
                    write,
                    first_block: first,
                    len,
                };
                state
                    .io
                    .begin(&self.shared.controller, slot, request, buffer);
                if self.batches.load(Relaxed) == 0 {
                    state.io.queue.announce(&self.shared.controller);
                }
                Ok(slot)
            }
            Err(error) => Err(Failed {
                error,
                buffer: Some(buffer),
            }),
        };
        Pending {
            shared: &self.shared,
            slot: Some(slot),
        }
    }

    fn start_completion_thread(&self, signal: Arc<Signal>) -> Result<(), Error> {
        let (shared, controller) = (self.shared.clone(), &self.shared.controller);
        // A line stays up until the queue is emptied, so it is masked while the thread works.
        let is_line = Arc::new(AtomicBool::new(false));
        let handler = (Arc::downgrade(controller), signal.clone(), is_line.clone());
        let attached = controller.device.attach_interrupt(Box::new(move || {
            let (controller, signal, is_line) = &handler;
            if let Some(controller) = controller.upgrade().filter(|_| is_line.load(Relaxed)) {
                controller.mask_interrupt(true);
            }
            signal.wake_by_ref();
        }));
        match attached {
            Err(DeviceError::Unsupported(_)) => return Ok(()),
            kind => is_line.store(kind? == InterruptKind::Line, Relaxed),
        }
        let thread = controller.kernel.spawn("nvme", move |me| {
            while signal.wait(me) {
                shared.service(&mut shared.state.lock());
                if is_line.load(Relaxed) {
                    shared.controller.mask_interrupt(false);
                }
            }
        })?;
        self.shared.state.lock().thread = Some(thread);
        Ok(())
    }

    fn on_shutdown(&mut self, event: ShutdownEvent, step: fn(&Shared<B>)) -> Result<(), Error> {
        let (shared, kernel) = (Arc::downgrade(&self.shared), &self.shared.controller.kernel);
        let handler = move |_: &Kernel, _| shared.upgrade().iter().for_each(|shared| step(shared));
        self.shutdown_handlers
            .push(kernel.on_shutdown(event, Priority::DEFAULT, handler)?);
        Ok(())
    }
}

impl<B: BufferMut + Send> Drop for Nvme<B> {
    fn drop(&mut self) {
        for handler in self.shutdown_handlers.drain(..) {
            self.shared
                .controller
                .kernel
                .remove_shutdown_handler(handler);
        }
        // Whoever wants the outcome calls `shut_down` first.
        let _ = self.shared.shut_down();
    }
}

impl<B: BufferMut + Send> fmt::Debug for Nvme<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Nvme").field(&self.identity).finish()
    }
}

impl<B: BufferMut> State<B> {
    fn admit(&self) -> Result<usize, Error> {
        self.refusal.clone().map_or(Ok(()), Err)?;
        self.io.free_slot().ok_or(Error::QueueFull)
    }

    /// Stops the controller for good, and fails what is unfinished.
    fn end(&mut self, controller: &Controller, cause: Error) {
        if mem::replace(&mut self.ended, true) {
            return;
        }
        let stopped = controller.reset().is_ok();
        if !stopped {
            mem::forget(self.admin.take());
        }
        self.io.abort(&cause, stopped);
        self.refusal = Some(cause);
    }
}

impl<B: BufferMut> Shared<B> {
    fn service(&self, state: &mut State<B>) {
        if !state.ended
            && let Err(error) = state.io.service(&self.controller)
        {
            state.end(&self.controller, error);
        }
        self.controller.kernel.wakeup(Channel::of(self));
    }

    fn wait(&self, slot: usize) -> Outcome<B> {
        self.wait_until(|state| state.io.take_outcome(slot))
    }

    fn wait_until<T>(&self, mut look: impl FnMut(&mut State<B>) -> Option<T>) -> T {
        let mut state = self.state.lock();
        let mut unattended = state.thread.is_none();
        loop {
            if unattended {
                self.service(&mut state);
            }
            if let Some(found) = look(&mut state) {
                return found;
            }
            let interval = if state.thread.is_some() {
                WATCHDOG_INTERVAL
            } else {
                POLL_INTERVAL
            };
            let sleep = self.controller.kernel.sleep(Channel::of(self), "nvmeio");
            unattended =
                sleep.timeout(interval).wait_with(&mut state).is_err() || state.thread.is_none();
        }
    }

    /// Waiters poll from here on.
    fn stop_completion_thread(&self) {
        self.controller.device.detach_interrupt();
        let thread = self.state.lock().thread.take();
        if let Some(thread) = thread {
            // It fails only if the thread has already gone.
            let _ = thread.request_stop();
            let _ = thread.join();
        }
        self.controller.kernel.wakeup(Channel::of(self));
    }

    fn drain(&self) {
        self.state.lock().refusal.get_or_insert(Error::ShutDown);
        self.wait_until(|state| state.io.is_idle().then_some(()));
    }

    fn shut_down(&self) -> Result<(), Error> {
        self.drain();
        self.stop_completion_thread();
        let mut state = self.state.lock();
        if !state.ended {
            let cause = self.controller.shut_down().err();
            state.end(&self.controller, cause.unwrap_or(Error::ShutDown));
        }
        state
            .refusal
            .clone()
            .filter(|cause| *cause != Error::ShutDown)
            .map_or(Ok(()), Err)
    }
}

impl<B: BufferMut> Drop for Shared<B> {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        state.end(&self.controller, Error::ShutDown);
        if state.admin.is_some() {
            // SAFETY: it is not used again. The controller has been reset, so the rings may go.
            unsafe { mem::ManuallyDrop::drop(&mut state.io) };
        }
    }
}

/// A read or write in flight. Dropping it waits for it, and drops its buffer.
#[must_use = "the outcome and the buffer come from `wait`"]
pub struct Pending<'a, B: BufferMut> {
    shared: &'a Shared<B>,
    slot: Option<Result<usize, Failed<B>>>,
}

impl<B: BufferMut> Pending<'_, B> {
    /// Whether [`wait`](Self::wait) would return at once.
    pub fn is_done(&self) -> bool {
        match self.slot {
            Some(Ok(slot)) => self.shared.state.lock().io.is_done(slot),
            _ => true,
        }
    }

    /// Sleeps until the request is done, and returns its buffer.
    ///
    /// # Errors
    ///
    /// If the request was invalid, could not be loaded, or was refused or lost by the controller.
    pub fn wait(mut self) -> Result<B, Failed<B>> {
        let slot = self.slot.take().expect("only `wait` and `drop` take it")?;
        Ok(self
            .shared
            .wait(slot)?
            .expect("a read or write has a buffer"))
    }
}

impl<B: BufferMut> Drop for Pending<'_, B> {
    fn drop(&mut self) {
        if let Some(Ok(slot)) = self.slot.take() {
            drop(self.shared.wait(slot));
        }
    }
}

impl<B: BufferMut> fmt::Debug for Pending<'_, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pending").field(&self.slot).finish()
    }
}
