//! Running deferred callbacks on a kernel thread.

use core::{
    cell::Cell,
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Release},
    },
};

use kthread::{Channel, Current, Kernel};
use triomphe::Arc;

use super::{Bus, BusBuilder};
use crate::{
    Error,
    port::Lock,
    support::{OnDrop, heap::try_arc},
};

/// Carries the bus to its thread. An idle thread holds no handle, so it does not keep the bus alive.
#[derive(Default)]
struct Mailbox {
    /// Whether the thread is to look in `bus`.
    full: AtomicBool,
    /// Written under the platform's lock while `full` is clear, and taken while it is set.
    bus: Cell<Option<Bus>>,
    /// The bus has gone.
    closed: AtomicBool,
}

// SAFETY: `full` gives `bus` to one side at a time, and the lock orders the writers.
unsafe impl Sync for Mailbox {}

/// The bus's end of the mailbox.
struct Sender {
    mailbox: Arc<Mailbox>,
    kernel: Kernel,
}

impl Sender {
    fn send(&self, bus: &Bus) {
        let lock = Lock::take(bus.backend().engine());
        // If it is full, the thread has yet to empty it, and looks for callbacks after that.
        if !self.mailbox.full.load(Acquire) {
            self.mailbox.bus.set(Some(bus.clone()));
            self.mailbox.full.store(true, Release);
        }
        drop(lock);
        self.kernel.wakeup(Channel::of(&*self.mailbox));
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.mailbox.closed.store(true, Release);
        self.kernel.wakeup(Channel::of(&*self.mailbox));
    }
}

impl BusBuilder {
    /// Runs deferred callbacks on a new thread of `kernel`, called `busdma`, which ends with the bus.
    ///
    /// This takes the place of [`on_ready`](Self::on_ready). If a callback panics, another thread takes over.
    pub fn callback_thread(self, kernel: &Kernel) -> Self {
        match spawn(kernel) {
            Ok(sender) => self.on_ready(move |bus| sender.send(bus)),
            Err(error) => self.fail(error),
        }
    }
}

fn spawn(kernel: &Kernel) -> Result<Sender, Error> {
    let (mailbox, kernel) = (try_arc(Mailbox::default())?, kernel.clone());
    start_thread(&kernel, mailbox.clone()).map_err(|error| Error::Platform {
        reason: "cannot start the thread for deferred callbacks",
        code: error.errno(),
    })?;
    Ok(Sender { mailbox, kernel })
}

fn start_thread(kernel: &Kernel, inbox: Arc<Mailbox>) -> Result<(), kthread::Error> {
    kernel
        .spawn("busdma", move |me| serve(me, &inbox))
        .map(drop)
}

fn serve(me: &Current, inbox: &Arc<Mailbox>) {
    let hand_over = OnDrop(|| _ = start_thread(me.kernel(), inbox.clone()));
    while me.keep_running() && !inbox.closed.load(Acquire) {
        let sleep = me.kernel().sleep(Channel::of(&**inbox), "deferred");
        let _ =
            (sleep.suspendable()).until(|| inbox.full.load(Acquire) || inbox.closed.load(Acquire));
        if inbox.full.load(Acquire) {
            let bus = inbox.bus.take();
            inbox.full.store(false, Release);
            bus.as_ref().map(Bus::run_deferred);
        }
    }
    hand_over.disarm();
}
