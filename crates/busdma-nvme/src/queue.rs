//! An I/O queue's interface.

use alloc::vec::Vec;
use core::{
    fmt,
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use busdma::BufferMut;
use busdma_device::Interrupt;
use triomphe::Arc;

use crate::{
    Error, Failed,
    slot::{Outcome, Request},
    worker::{Worker, Workers},
};

/// One of a controller's I/O queues, from [`Nvme::queues`](crate::Nvme::queues).
///
/// It has its own rings, lock, interrupt vector and server, so threads that keep to different
/// queues do not wait for each other. Threads may also share one.
pub struct Queue<B: BufferMut + Send = Vec<u8>> {
    pub(crate) worker: Arc<Worker<B>>,
    /// Every queue's, since they share the bounce pool.
    pub(crate) all: Arc<Workers<B>>,
}

impl<B: BufferMut + Send> Queue<B> {
    /// Starts to fill `buffer` from the disk, from `block` on.
    pub fn read(&self, block: u64, buffer: B) -> Pending<'_, B> {
        self.transfer(false, block, buffer)
    }

    /// Starts to write `buffer` to the disk, from `block` on.
    pub fn write(&self, block: u64, buffer: B) -> Pending<'_, B> {
        self.transfer(true, block, buffer)
    }

    /// Tells the controller of the requests that `submit` makes all at once, at its end. That saves a
    /// register write for each. Waiting for a request tells it at once.
    pub fn batch<T>(&self, submit: impl FnOnce() -> T) -> T {
        struct End<'a, B: BufferMut>(&'a Worker<B>);
        impl<B: BufferMut> Drop for End<'_, B> {
            fn drop(&mut self) {
                self.0.end_batch();
            }
        }
        self.worker.begin_batch();
        let _end = End(&self.worker);
        submit()
    }

    /// Makes the writes that have completed, on any queue, safe from a loss of power.
    ///
    /// # Errors
    ///
    /// As for [`Pending::wait`].
    pub fn flush(&self) -> Result<(), Error> {
        Ok(self
            .submit(Request::default(), None)
            .wait_for_outcome()
            .map(drop)?)
    }

    /// [`flush`](Self::flush), as a future.
    ///
    /// # Errors
    ///
    /// As for [`Pending::wait`].
    pub async fn flush_async(&self) -> Result<(), Error> {
        let mut flush = self.submit(Request::default(), None);
        Ok(poll_fn(|context| flush.poll_outcome(context))
            .await
            .map(drop)?)
    }

    /// Takes completions, and starts commands that were waiting. It does not sleep for the device.
    pub fn poll(&self) {
        self.worker.poll();
    }

    /// Takes the queue's completions as the controller interrupts, and wakes their futures. `sleep` is the
    /// executor's timer, by which it notices a controller that has stopped answering.
    ///
    /// It ends when the controller is shut down or fails; or at once, if the queue has no interrupt or
    /// is served already. The interrupt handler calls its waker. It may be dropped and started again.
    pub async fn serve<F: Future>(&self, mut sleep: impl FnMut(Duration) -> F) {
        struct Server<'a, B: BufferMut>(&'a Worker<B>, Option<Interrupt>);
        impl<B: BufferMut> Drop for Server<'_, B> {
            fn drop(&mut self) {
                if let Some(interrupt) = self.1.take() {
                    self.0.return_interrupt(interrupt);
                }
            }
        }
        let mut server = Server(&self.worker, self.worker.take_interrupt());
        let mut timed_out = false;
        while let Some(interrupt) = &mut server.1
            && let Ok(timeout) = self.worker.serve(&self.all, timed_out)
        {
            let mut timer = pin!(timeout.map(&mut sleep));
            timed_out = poll_fn(|context| match timer.as_mut().as_pin_mut() {
                _ if interrupt.poll(context).is_ready() => Poll::Ready(false),
                Some(timer) => timer.poll(context).map(|_| true),
                None => Poll::Pending,
            })
            .await;
        }
    }

    fn transfer(&self, write: bool, first_block: u64, mut buffer: B) -> Pending<'_, B> {
        let request = Request {
            write,
            first_block,
            len: busdma::source::total_len(&mut buffer),
        };
        self.submit(request, Some(buffer))
    }

    fn submit(&self, request: Request, buffer: Option<B>) -> Pending<'_, B> {
        Pending {
            worker: &self.worker,
            all: &self.all,
            slot: Some(self.worker.submit(request, buffer)),
        }
    }
}

impl<B: BufferMut + Send> fmt::Debug for Queue<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").finish_non_exhaustive()
    }
}

/// A read or write that has been submitted: a future, or something to [`wait`](Self::wait) for.
///
/// In a queue that nobody [serves](Queue::serve), the future polls the controller, and wakes itself.
///
/// Dropping it does not wait. The driver keeps the buffer until the controller has finished with it,
/// and then drops it. Such a write may land after later ones, or not at all.
#[must_use = "the outcome and the buffer come from `wait` or `await`"]
pub struct Pending<'a, B: BufferMut> {
    worker: &'a Worker<B>,
    all: &'a [Arc<Worker<B>>],
    /// `None` once the outcome has been taken.
    slot: Option<Result<usize, Failed<B>>>,
}

// Nothing in it is ever pinned.
impl<B: BufferMut> Unpin for Pending<'_, B> {}

const ONE_OUTCOME: &str = "a request has only one outcome";
const HAS_BUFFER: &str = "a read or write has a buffer";

impl<B: BufferMut> Pending<'_, B> {
    /// Whether [`wait`](Self::wait) would return at once.
    pub fn is_done(&self) -> bool {
        match self.slot {
            Some(Ok(slot)) => self.worker.is_done(slot),
            _ => true,
        }
    }

    /// Sleeps until the request is done, and returns its buffer.
    ///
    /// # Errors
    ///
    /// If the request was invalid, could not be loaded, or was refused or lost by the controller.
    ///
    /// # Panics
    ///
    /// If it has already completed as a future.
    pub fn wait(self) -> Result<B, Failed<B>> {
        Ok(self.wait_for_outcome()?.expect(HAS_BUFFER))
    }

    fn wait_for_outcome(mut self) -> Outcome<B> {
        let slot = self.slot.take().expect(ONE_OUTCOME)?;
        self.worker.wait(self.all, slot)
    }

    fn poll_outcome(&mut self, context: &mut Context<'_>) -> Poll<Outcome<B>> {
        let slot = self.slot.take().expect(ONE_OUTCOME)?;
        let outcome = self.worker.poll_outcome(self.all, slot, context);
        self.slot = outcome.is_pending().then_some(Ok(slot));
        outcome
    }
}

impl<B: BufferMut> Future for Pending<'_, B> {
    type Output = Result<B, Failed<B>>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(Ok(ready!(self.poll_outcome(context))?.expect(HAS_BUFFER)))
    }
}

impl<B: BufferMut> Drop for Pending<'_, B> {
    fn drop(&mut self) {
        if let Some(Ok(slot)) = self.slot.take() {
            self.worker.abandon(slot);
        }
    }
}

impl<B: BufferMut> fmt::Debug for Pending<'_, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pending").field(&self.slot).finish()
    }
}
