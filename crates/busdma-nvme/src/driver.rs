//! The driver: attaching, its queues, and shutting down.

use alloc::{sync, vec::Vec};
use core::fmt;

use busdma::BufferMut;
use busdma_device::Device;

use crate::{
    Error, Identity, Options, Pending, Queue, Timer,
    controller::Controller,
    heap::{try_arc, try_vec},
    host::Host,
    interrupt::Line,
    io::{Io, Tags},
    lifetime::Lifetime,
    worker::{self, Worker},
};

/// A controller that reads and writes buffers of type `B`. Dropping it shuts it down.
///
/// Its own reads and writes go to the first of its [`queues`](Self::queues).
pub struct Nvme<B: BufferMut + Send = Vec<u8>> {
    /// There is at least one.
    queues: Vec<Queue<B>>,
    identity: Identity,
    depth: usize,
    #[cfg(feature = "kthread")]
    threads: Option<crate::threads::Threads>,
}

impl<B: BufferMut + Send> Nvme<B> {
    /// Claims the device, resets the controller and brings it up, with a thread of `kernel` to serve each
    /// queue. The kernel's shutdown events shut it down. It sleeps.
    ///
    /// # Errors
    ///
    /// If memory is short, the device has a driver, or it is not a suitable controller that answers.
    #[cfg(feature = "kthread")]
    pub fn attach(
        device: sync::Arc<dyn Device>,
        kernel: &kthread::Kernel,
        options: Options,
    ) -> Result<Self, Error> {
        let mut nvme = Self::start(device, Host::Kernel(kernel.clone()), options)?;
        nvme.threads = Some(crate::threads::Threads::start(kernel, &nvme.queues[0].all)?);
        Ok(nvme)
    }

    /// Claims the device, resets the controller and brings it up, in a kernel that does not use
    /// `kthread`. It sleeps. Run each queue's [`serve`](Queue::serve), or else requests are polled.
    ///
    /// # Errors
    ///
    /// If memory is short, the device has a driver, or it is not a suitable controller that answers.
    pub fn attach_with_timer(
        device: sync::Arc<dyn Device>,
        timer: &'static dyn Timer,
        options: Options,
    ) -> Result<Self, Error> {
        Self::start(device, Host::Timer(timer), options)
    }

    fn start(device: sync::Arc<dyn Device>, host: Host, options: Options) -> Result<Self, Error> {
        let controller = Controller::new(device, host, options.timeout)?;
        let depth = usize::from(options.depth).clamp(1, controller.max_depth());
        controller.reset()?;
        let mut wanted = options.queues.max(1);
        if !options.polled {
            wanted = controller.device.enable_vectors(wanted)?.clamp(1, wanted);
        }
        let attach = |controller: &Controller, vector| match options.polled {
            true => Ok(None),
            false => Line::attach(&controller.line, &controller.device, vector),
        };
        // The admin queue interrupts too, and on a shared line something must quiet it.
        let mut first = attach(&controller, 0)?;
        let lifetime = try_arc(Lifetime::start(controller)?)?;
        let identity = lifetime.with_admin(|admin, controller| admin.identify(controller))?;
        let count = lifetime.with_admin(|admin, controller| admin.allot(controller, wanted))?;

        let tags = Tags::new(lifetime.controller.device.dma_tag(), &identity)?;
        let budget = options.bytes_in_flight / usize::from(count);
        let (mut workers, mut queues) = (try_vec(count.into())?, try_vec(count.into())?);
        for index in 0..count {
            let io = Io::new(&tags, &identity, index + 1, depth, budget)?;
            let interrupt = match index {
                0 => first.take(),
                _ => attach(&lifetime.controller, index)?,
            };
            let vector = interrupt.is_some().then_some(index);
            let worker = try_arc(Worker::new(io, interrupt, lifetime.clone()))?;
            worker.create_queue(vector)?;
            workers.push(worker);
        }
        let all = try_arc(workers)?;
        queues.extend(all.iter().map(|worker| Queue {
            worker: worker.clone(),
            all: all.clone(),
        }));
        Ok(Self {
            queues,
            identity,
            depth,
            #[cfg(feature = "kthread")]
            threads: None,
        })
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

    /// [`Queue::flush_async`].
    ///
    /// # Errors
    ///
    /// As for [`Pending::wait`].
    pub async fn flush_async(&self) -> Result<(), Error> {
        self.queues[0].flush_async().await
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
        let outcome = worker::shut_down(&self.queues[0].all);
        #[cfg(feature = "kthread")]
        self.threads.iter().for_each(crate::threads::Threads::stop);
        outcome
    }
}

impl<B: BufferMut + Send> Drop for Nvme<B> {
    fn drop(&mut self) {
        // Whoever wants the outcome calls `shut_down` first.
        let _ = self.shut_down();
    }
}

impl<B: BufferMut + Send> fmt::Debug for Nvme<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Nvme").field(&self.identity).finish()
    }
}
