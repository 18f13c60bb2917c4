//! Running deferred callbacks on a kernel thread.

use core::{
    ptr,
    sync::atomic::{AtomicBool, AtomicPtr, Ordering},
};

use kthread::{Channel, Current, Kernel};
use triomphe::Arc;

use crate::{
    base::Error,
    bus::{Bus, BusInner},
    bus_builder::BusBuilder,
    support::{OnDrop, try_arc},
};

/// Carries the bus to its thread. An idle thread holds no handle, so it does not keep the bus alive.
#[derive(Default)]
struct Mailbox {
    /// A handle from `Arc::into_raw` while the bus has work for the thread, and otherwise null.
    bus: AtomicPtr<BusInner>,
    /// The bus has gone.
    closed: AtomicBool,
}

impl Mailbox {
    fn replace(&self, bus: Option<Bus>) -> Option<Bus> {
        let new = bus.map_or(ptr::null(), |bus| Arc::into_raw(bus.0));
        let old = ptr::NonNull::new(self.bus.swap(new.cast_mut(), Ordering::AcqRel))?;
        // SAFETY: the pointer came from `Arc::into_raw`, and the swap gave it to this thread alone.
        Some(Bus(unsafe { Arc::from_raw(old.as_ptr()) }))
    }
}

/// The bus's end of the mailbox.
struct Sender(Arc<Mailbox>, Kernel);

impl Sender {
    fn send(&self, bus: &Bus) {
        // A handle that the thread has yet to take is to this same bus, so it is not the last.
        self.0.replace(Some(bus.clone()));
        self.1.wakeup(Channel::of(&*self.0));
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.0.closed.store(true, Ordering::Release);
        self.1.wakeup(Channel::of(&*self.0));
    }
}

impl BusBuilder {
    /// Runs deferred callbacks on a new thread of `kernel`, called `busdma`, which ends with the bus.
    ///
    /// This takes the place of [`on_ready`](Self::on_ready). If a callback panics, another thread takes over.
    pub fn callback_thread(self, kernel: &Kernel) -> Self {
        match spawn(kernel) {
            Ok(sender) => self.on_ready(move |bus| sender.send(bus)),
            Err(error) => self.try_set(|_| Err(error)),
        }
    }
}

fn spawn(kernel: &Kernel) -> Result<Sender, Error> {
    let mailbox = try_arc(Mailbox::default())?;
    start_thread(kernel, mailbox.clone())?;
    Ok(Sender(mailbox, kernel.clone()))
}

fn start_thread(kernel: &Kernel, inbox: Arc<Mailbox>) -> Result<(), Error> {
    let thread = kernel.spawn("busdma", move |me| serve(me, &inbox));
    thread.map(drop).map_err(|error| Error::Platform {
        reason: "cannot start the thread for deferred callbacks",
        code: error.errno(),
    })
}

fn serve(me: &Current, inbox: &Arc<Mailbox>) {
    let is_closed = || inbox.closed.load(Ordering::Acquire);
    let has_work = || !inbox.bus.load(Ordering::Acquire).is_null();
    let hand_over = OnDrop(|| _ = start_thread(me.kernel(), inbox.clone()));
    while me.keep_running() && !is_closed() {
        let sleep = me.kernel().sleep(Channel::of(&**inbox), "deferred");
        let _ = sleep.suspendable().until(|| has_work() || is_closed());
        inbox.replace(None).as_ref().map(Bus::run_deferred);
    }
    hand_over.disarm();
}
