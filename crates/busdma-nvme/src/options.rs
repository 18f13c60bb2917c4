//! The driver's settings.

use core::time::Duration;

/// How to attach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(crate) queues: u16,
    pub(crate) depth: u8,
    pub(crate) bytes_in_flight: usize,
    pub(crate) timeout: Duration,
    pub(crate) polled: bool,
}

impl Options {
    /// One queue, 32 requests and 4 MiB at once, 30 seconds for a command, and interrupts if the device
    /// has them.
    pub const fn new() -> Self {
        Self {
            queues: 1,
            depth: 32,
            bytes_in_flight: 4 << 20,
            timeout: Duration::from_secs(30),
            polled: false,
        }
    }

    /// The most I/O [queues](crate::Nvme::queues). There are fewer if the controller allows fewer or,
    /// unless it is [polled](Self::polled), has fewer interrupt vectors.
    pub const fn queues(self, queues: u16) -> Self {
        Self { queues, ..self }
    }

    /// The most requests at once on a queue: at least 1, and no more than the controller allows.
    pub const fn depth(self, depth: u8) -> Self {
        Self { depth, ..self }
    }

    /// The most memory that commands keep loaded, in equal shares for the queues. Further requests wait
    /// their turn, but each queue can always run one command.
    ///
    /// Over VFIO that memory is locked, and the usual limit for a process is 8 MiB.
    pub const fn bytes_in_flight(mut self, bytes: usize) -> Self {
        self.bytes_in_flight = bytes;
        self
    }

    /// How long a command may take, and how long it may wait for bounce space before that.
    pub const fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// No interrupt and no thread: [`Nvme::poll`](crate::Nvme::poll) does the work, and so does
    /// waiting for a [`Pending`](crate::Pending).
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
