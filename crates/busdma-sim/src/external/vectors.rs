//! The interrupt handlers of one device.

use std::{
    fmt, mem,
    sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst},
    time::Duration,
};

use busdma_device::{DeviceError, InterruptHandler, InterruptKind};
use parking_lot::RwLock;

/// How often the handlers of a line run while it stays up in spite of them.
pub const REPEAT_INTERVAL: Duration = Duration::from_millis(5);

/// A device's line, as vector 0, or else several vectors for its messages.
pub struct Vectors {
    all: Box<[Vector]>,
    /// How many are enabled for messages. With none, the line is.
    messages: AtomicU16,
}

#[derive(Default)]
struct Vector {
    /// Read-locked while it runs.
    handler: RwLock<Option<InterruptHandler>>,
    /// Whether a message is waiting for a handler.
    kept: AtomicBool,
}

impl Vectors {
    /// For a device that has `count` of them.
    pub fn new(count: u16) -> Self {
        Self {
            all: (0..count.max(1)).map(|_| Vector::default()).collect(),
            messages: AtomicU16::new(0),
        }
    }

    /// Enables up to `wanted`, and counts them. A change drops all handlers and messages.
    pub fn enable(&self, wanted: u16) -> u16 {
        let count = wanted.clamp(1, self.all.len() as u16);
        if count != self.enabled() {
            self.enable_messages(if count > 1 { count } else { 0 });
        }
        count
    }

    /// Enables up to `wanted` for messages, or with 0 the line, and counts them. It drops all handlers
    /// and messages.
    pub fn enable_messages(&self, wanted: u16) -> u16 {
        let count = wanted.min(self.all.len() as u16);
        self.detach_all();
        self.all.iter().for_each(|it| it.kept.store(false, SeqCst));
        self.messages.store(count, SeqCst);
        count
    }

    /// How many are enabled.
    pub fn enabled(&self) -> u16 {
        self.messages.load(SeqCst).max(1)
    }

    /// Whether the device sends messages instead of holding its line.
    pub fn are_messages(&self) -> bool {
        self.messages.load(SeqCst) != 0
    }

    fn get(&self, vector: u16) -> Option<&Vector> {
        self.all[..self.enabled().into()].get(usize::from(vector))
    }

    /// Replaces a vector's handler, and does not run it.
    ///
    /// # Errors
    ///
    /// [`DeviceError::NoVector`].
    pub fn attach(
        &self,
        vector: u16,
        handler: InterruptHandler,
    ) -> Result<InterruptKind, DeviceError> {
        let vector = self.get(vector).ok_or(DeviceError::NoVector(vector))?;
        vector.set(Some(handler));
        Ok(match self.are_messages() {
            true => InterruptKind::Message,
            false => InterruptKind::Line,
        })
    }

    /// Drops a vector's handler, once it is no longer running.
    pub fn detach(&self, vector: u16) {
        self.get(vector).iter().for_each(|it| it.set(None));
    }

    /// [`detach`](Self::detach) for each vector.
    pub fn detach_all(&self) {
        self.all.iter().for_each(|it| it.set(None));
    }

    /// Whether a vector has a handler.
    pub fn has_handler(&self, vector: u16) -> bool {
        self.get(vector)
            .is_some_and(|it| it.handler.read_recursive().is_some())
    }

    /// Runs a vector's handler, and says whether it has one.
    pub fn run(&self, vector: u16) -> bool {
        self.get(vector).is_some_and(|it| {
            let handler = it.handler.read_recursive();
            handler.as_ref().map(run).is_some()
        })
    }

    /// Runs the handler for a message, or keeps the message until there is one.
    pub fn send_message(&self, vector: u16) {
        if let Some(it) = self.get(vector).filter(|_| self.are_messages()) {
            it.kept.store(true, SeqCst);
            self.deliver_kept(vector);
        }
    }

    /// Runs a vector's handler if a message was kept for it.
    pub fn deliver_kept(&self, vector: u16) {
        if let Some(it) = self.get(vector)
            && let Some(handler) = &*it.handler.read_recursive()
            && it.kept.swap(false, SeqCst)
        {
            run(handler);
        }
    }
}

fn run(handler: &InterruptHandler) -> bool {
    crate::threads::in_handler("an interrupt handler", false, handler)
}

impl Vector {
    fn set(&self, handler: Option<InterruptHandler>) {
        // The old handler may own the device, which detaches as it is dropped: the lock goes first.
        let old = mem::replace(&mut *self.handler.write(), handler);
        drop(old);
    }
}

impl fmt::Debug for Vectors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Vectors({} of {})", self.enabled(), self.all.len())
    }
}
