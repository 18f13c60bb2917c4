//! The driver: attaching, its queues, and shutting down.

use alloc::{sync, vec::Vec};
use core::fmt;

use busdma::BufferMut;
use busdma_device::Device;
use kthread::{HandlerId, Kernel, Priority, ShutdownEvent};
use triomphe::Arc;

use crate::{
    Error, Identity, Options, Pending, Queue,
    controller::Controller,
    heap::{try_arc, try_vec},
    io::{Io, Tags},
    lifetime::Lifetime,
    worker::Worker,
};

/// A controller that reads and writes buffers of type `B`. Dropping it shuts it down.
///
/// Its own reads and writes go to the first of its [`queues`](Self::queues).
pub struct Nvme<B: BufferMut + Send = Vec<u8>> {
    /// There is at least one.
    queues: Arc<Vec<Queue<B>>>,
    identity: Identity,
    depth: usize,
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
        controller.reset()?;
        let mut wanted = options.queues.max(1);
        if !options.polled {
            wanted = controller.device.enable_vectors(wanted)?.clamp(1, wanted);
        }
        let lifetime = try_arc(Lifetime::start(controller)?)?;
        let identity = lifetime.with_admin(|admin, controller| admin.identify(controller))?;
        let count = lifetime.with_admin(|admin, controller| admin.allot(controller, wanted))?;

        let tags = Tags::new(lifetime.controller.device.dma_tag(), &identity)?;
        let budget = options.bytes_in_flight / usize::from(count);
        let (mut workers, mut queues) = (try_vec(count.into())?, try_vec(count.into())?);
        for index in 0..count {
            let io = Io::new(&tags, &identity, index + 1, depth, budget)?;
            let worker = try_arc(Worker::new(io, lifetime.clone()))?;
            let (state, vector) = (worker.state.lock(), (!options.polled).then_some(index));
            // SAFETY: a worker frees its rings only once the controller has stopped.
            lifetime.with_admin(|admin, controller| unsafe {
                admin.create_queue(controller, &state.io.rings, vector)
            })?;
            drop(state);
            workers.push(worker);
        }
        let all = try_arc(workers)?;
        queues.extend(all.iter().map(|worker| Queue {
            worker: worker.clone(),
            all: all.clone(),
        }));
        let mut nvme = Self {
            queues: try_arc(queues)?,
            identity,
            depth,
            shutdown_handlers: [None; 3],
        };
        if !options.polled {
            for (vector, queue) in (0..count).zip(nvme.queues()) {
                Worker::start_thread(&queue.worker, vector)?;
            }
        }
        let first: fn(&[Queue<B>]) = stop_threads;
        let steps = [
            (ShutdownEvent::PreSync, first),
            (ShutdownEvent::PostSync, drain),
            (ShutdownEvent::Final, |queues| _ = shut_down(queues)),
        ];
        for ((event, step), handler) in steps.into_iter().zip(&mut nvme.shutdown_handlers) {
            let queues = nvme.queues.clone();
            *handler =
                Some(kernel.on_shutdown(event, Priority::DEFAULT, move |_, _| step(&queues))?);
        }
        Ok(nvme)
    }

    /// What the controller says of itself.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The most requests that can be [`Pending`] at once on each queue.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// The I/O queues: at least one, and no more than [`Options::queues`] asked for.
    pub fn queues(&self) -> &[Queue<B>] {
        &self.queues
    }

    /// [`Queue::read`].
    pub fn read(&self, block: u64, buffer: B) -> Pending<'_, B> {
        self.queues[0].read(block, buffer)
    }

    /// [`Queue::write`].
    pub fn write(&self, block: u64, buffer: B) -> Pending<'_, B> {
        self.queues[0].write(block, buffer)
    }

    /// [`Queue::batch`].
    pub fn batch<T>(&self, submit: impl FnOnce() -> T) -> T {
        self.queues[0].batch(submit)
    }

    /// [`Queue::flush`].
    ///
    /// # Errors
    ///
    /// As for [`Pending::wait`].
    pub fn flush(&self) -> Result<(), Error> {
        self.queues[0].flush()
    }

    /// [`Queue::poll`], for every queue.
    pub fn poll(&self) {
        self.queues.iter().for_each(Queue::poll);
    }

    /// Lets requests finish, refuses new ones, and shuts the controller down.
    ///
    /// # Errors
    ///
    /// If the controller has failed, now or earlier.
    pub fn shut_down(&self) -> Result<(), Error> {
        shut_down(&self.queues)
    }
}

fn stop_threads<B: BufferMut + Send>(queues: &[Queue<B>]) {
    queues.iter().for_each(|queue| queue.worker.stop_thread());
}

fn drain<B: BufferMut + Send>(queues: &[Queue<B>]) {
    queues
        .iter()
        .for_each(|queue| queue.worker.drain(&queue.all));
}

fn shut_down<B: BufferMut + Send>(queues: &[Queue<B>]) -> Result<(), Error> {
    drain(queues);
    stop_threads(queues);
    match queues[0].worker.lifetime.shut_down().cause {
        Error::ShutDown => Ok(()),
        cause => Err(cause),
    }
}

impl<B: BufferMut + Send> Drop for Nvme<B> {
    fn drop(&mut self) {
        let kernel = &self.queues[0].worker.lifetime.controller.kernel;
        for handler in self.shutdown_handlers.into_iter().flatten() {
            kernel.remove_shutdown_handler(handler);
        }
        // Whoever wants the outcome calls `shut_down` first.
        let _ = self.shut_down();
    }
}

impl<B: BufferMut + Send> fmt::Debug for Nvme<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Nvme").field(&self.identity).finish()
    }
}
