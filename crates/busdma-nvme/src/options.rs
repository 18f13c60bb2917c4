//! The driver's settings.

use core::time::Duration;

/// How to attach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(crate) depth: u8,
    pub(crate) timeout: Duration,
    pub(crate) polled: bool,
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

    /// How long a command may take, and how long it may wait for bounce space before that.
    pub const fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// No interrupt and no thread: [`Nvme::poll`](crate::Nvme::poll) and
    /// [`Pending::wait`](crate::Pending::wait) do the work.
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
