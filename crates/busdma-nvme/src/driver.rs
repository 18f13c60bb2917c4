//! The driver's interface.

use alloc::{sync, vec::Vec};
use core::{
    fmt,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use busdma::BufferMut;
use busdma_device::Device;
use kthread::{HandlerId, Kernel, Priority, ShutdownEvent};
use triomphe::Arc;

use crate::{
    Error, Failed, Identity, Options, controller::Controller, io::Request, shared::Shared,
};

/// A controller that reads and writes buffers of type `B`. Dropping it shuts it down.
pub struct Nvme<B: BufferMut + Send = Vec<u8>> {
    shared: Arc<Shared<B>>,
    identity: Identity,
    depth: usize,
    /// Calls of `batch` that are in progress.
    batches: AtomicUsize,
    shutdown_handlers: [Option<HandlerId>; 3],
}

impl<B: BufferMut + Send> Nvme<B> {
    /// Claims the device, resets the controller and brings it up. It sleeps.
    ///
    /// # Errors
    ///
    /// If memory is short, the device has a driver, or it is not a suitable controller that answers.
    pub fn attach(
        device: sync::Arc<dyn Device>,
        kernel: &Kernel,
        options: Options,
    ) -> Result<Self, Error> {
        let controller = Controller::new(device, kernel, options.timeout)?;
        let depth = usize::from(options.depth).clamp(1, controller.max_depth());
        let (shared, identity) = Shared::start(controller, depth, !options.polled)?;
        let mut nvme = Self {
            shared,
            identity,
            depth,
            batches: AtomicUsize::new(0),
            shutdown_handlers: [None; 3],
        };
        if !options.polled {
            Shared::start_completion_thread(&nvme.shared)?;
        }
        let first: fn(&Shared<B>) = Shared::stop_completion_thread;
        let steps = [
            (ShutdownEvent::PreSync, first),
            (ShutdownEvent::PostSync, Shared::drain),
            (ShutdownEvent::Final, |shared| _ = shared.shut_down()),
        ];
        for ((event, step), handler) in steps.into_iter().zip(&mut nvme.shutdown_handlers) {
            let shared = nvme.shared.clone();
            *handler =
                Some(kernel.on_shutdown(event, Priority::DEFAULT, move |_, _| step(&shared))?);
        }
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
    /// register write for each. Waiting for a request tells it at once.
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
        state.io.begin_flush(slot);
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
        let len = busdma::source::total_len(&mut buffer);
        let Identity {
            block_size, blocks, ..
        } = self.identity;
        let count = (len / block_size) as u64;
        let mut state = self.shared.state.lock();
        let slot = if !len.is_multiple_of(block_size) {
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
                state.io.begin(slot, request, buffer);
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
}

impl<B: BufferMut + Send> Drop for Nvme<B> {
    fn drop(&mut self) {
        for handler in self.shutdown_handlers.into_iter().flatten() {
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
