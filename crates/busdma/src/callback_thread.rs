//! Running deferred callbacks on a kernel thread.

use core::{
    cell::Cell,
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Release},
    },
};

use kthread::{Channel, Kernel, Thread};
use triomphe::Arc;

use crate::{Bus, BusBuilder, Error, support::heap::try_arc};

/// Carries the bus to its thread. An idle thread holds no handle, so it does not keep the bus alive.
#[derive(Default)]
struct Mailbox {
    /// Whether the thread is to look in `bus`.
    full: AtomicBool,
    /// Written under the platform's lock while `full` is clear, and taken while it is set.
    bus: Cell<Option<Bus>>,
}

// SAFETY: `full` gives `bus` to one side at a time, and the lock orders the writers.
unsafe impl Sync for Mailbox {}

/// The bus's end of the mailbox.
struct Sender {
    mailbox: Arc<Mailbox>,
    thread: Thread,
}

impl Sender {
    fn send(&self, bus: &Bus) {
        let shared = bus.lock();
        // If it is full, the thread has yet to empty it, and looks for callbacks after that.
        if !self.mailbox.full.load(Acquire) {
            self.mailbox.bus.set(Some(bus.clone()));
            self.mailbox.full.store(true, Release);
        }
        drop(shared);
        self.thread.kernel().wakeup(Channel::of(&*self.mailbox));
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        // It may have been stopped from outside already.
        let _ = self.thread.request_stop();
    }
}

impl BusBuilder {
    /// Runs deferred callbacks on a new thread of `kernel`, called `busdma`, which ends with the bus.
    ///
    /// This takes the place of [`on_ready`](Self::on_ready). A callback that panics ends the thread.
    pub fn callback_thread(self, kernel: &Kernel) -> Self {
        match spawn(kernel) {
            Ok(sender) => self.on_ready(move |bus| sender.send(bus)),
            Err(error) => self.fail(error),
        }
    }
}

fn spawn(kernel: &Kernel) -> Result<Sender, Error> {
    let mailbox = try_arc(Mailbox::default())?;
    let inbox = mailbox.clone();
    let thread = kernel.spawn("busdma", move |me| {
        while me.keep_running() {
            let sleep = me.kernel().sleep(Channel::of(&*inbox), "deferred");
            if sleep
                .suspendable()
                .until(|| inbox.full.load(Acquire))
                .is_ok()
            {
                let bus = inbox.bus.take();
                inbox.full.store(false, Release);
                bus.as_ref().map(Bus::run_deferred);
            }
        }
    });
    let thread = thread.map_err(|error| Error::Platform {
        reason: "cannot start the thread for deferred callbacks",
        code: error.errno(),
    })?;
    Ok(Sender { mailbox, thread })
}
