//! An I/O queue's interface.

use alloc::vec::Vec;
use core::fmt;

use busdma::BufferMut;
use triomphe::Arc;

use crate::{Error, Failed, slot::Request, worker::Worker};

/// One of a controller's I/O queues, from [`Nvme::queues`](crate::Nvme::queues).
///
/// It has its own rings, lock, interrupt vector and completion thread, so threads that keep to different
/// queues do not wait for each other. Threads may also share one.
pub struct Queue<B: BufferMut + Send = Vec<u8>> {
    pub(crate) worker: Arc<Worker<B>>,
    /// Every queue's, since they share the bounce pool.
    pub(crate) all: Arc<Vec<Arc<Worker<B>>>>,
}

impl<B: BufferMut + Send> Queue<B> {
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
        struct End<'a, B: BufferMut>(&'a Worker<B>);
        impl<B: BufferMut> Drop for End<'_, B> {
            fn drop(&mut self) {
                let mut state = self.0.state.lock();
                state.batches -= 1;
                self.0.service(&mut state);
            }
        }
        self.worker.state.lock().batches += 1;
        let _end = End(&self.worker);
        submit()
    }

    /// Makes the writes that have completed, on any queue, safe from a loss of power.
    ///
    /// # Errors
    ///
    /// As for [`Pending::wait`].
    pub fn flush(&self) -> Result<(), Error> {
        let mut state = self.worker.state.lock();
        let slot = self.worker.admit(&mut state)?;
        state.io.begin_flush(slot);
        drop(state);
        Ok(self.worker.wait(&self.all, slot).map(drop)?)
    }

    /// Takes completions, and starts commands that were waiting. It does not sleep for the device.
    pub fn poll(&self) {
        self.worker.service(&mut self.worker.state.lock());
    }

    fn submit(&self, write: bool, first_block: u64, mut buffer: B) -> Pending<'_, B> {
        let request = Request {
            write,
            first_block,
            len: busdma::source::total_len(&mut buffer),
        };
        let (worker, mut state) = (&*self.worker, self.worker.state.lock());
        let slot = (state.io.check(request)).and_then(|()| worker.admit(&mut state));
        let slot = match slot {
            Ok(slot) => {
                state.io.begin(slot, request, buffer);
                if state.batches == 0 {
                    state.io.rings.announce(&worker.lifetime.controller);
                }
                Ok(slot)
            }
            Err(error) => Err(Failed {
                error,
                buffer: Some(buffer),
            }),
        };
        Pending {
            worker,
            all: &self.all,
            slot: Some(slot),
        }
    }
}

impl<B: BufferMut + Send> fmt::Debug for Queue<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").finish_non_exhaustive()
    }
}

/// A read or write in flight. Dropping it waits for it, and drops its buffer.
#[must_use = "the outcome and the buffer come from `wait`"]
pub struct Pending<'a, B: BufferMut> {
    worker: &'a Worker<B>,
    all: &'a [Arc<Worker<B>>],
    slot: Option<Result<usize, Failed<B>>>,
}

impl<B: BufferMut> Pending<'_, B> {
    /// Whether [`wait`](Self::wait) would return at once.
    pub fn is_done(&self) -> bool {
        match self.slot {
            Some(Ok(slot)) => {
                let mut state = self.worker.state.lock();
                !self.worker.is_running(&mut state) || state.io.is_done(slot)
            }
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
            .worker
            .wait(self.all, slot)?
            .expect("a read or write has a buffer"))
    }
}

impl<B: BufferMut> Drop for Pending<'_, B> {
    fn drop(&mut self) {
        if let Some(Ok(slot)) = self.slot.take() {
            drop(self.worker.wait(self.all, slot));
        }
    }
}

impl<B: BufferMut> fmt::Debug for Pending<'_, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pending").field(&self.slot).finish()
    }
}
