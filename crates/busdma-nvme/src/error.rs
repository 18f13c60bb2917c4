//! What can go wrong.

use core::{fmt, time::Duration};

use busdma_device::DeviceError;

/// Why an operation failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Memory could not be allocated or loaded.
    #[error("DMA: {0}")]
    Dma(#[from] busdma::Error),
    /// The heap has no room for the driver's own state.
    #[error("out of memory")]
    NoMemory,
    /// Others held the bounce pool for as long as a command may take. The controller still works.
    #[error("no bounce space came free within {0:?}")]
    NoBounceSpace(Duration),
    /// The device, or the way to it, has failed.
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// The completion thread or a shutdown handler could not be made.
    #[cfg(feature = "kthread")]
    #[error(transparent)]
    Thread(#[from] kthread::Error),
    /// The device is of another kind.
    #[error("the device is not an NVMe controller: its PCI class is {0:06x}")]
    WrongClass(u32),
    /// The controller refused a command.
    #[error("the controller answered with status type {kind:#x}, code {code:#04x}{}", meaning(*kind, *code))]
    Status {
        /// The status code type.
        kind: u8,
        /// The status code.
        code: u8,
    },
    /// The controller did not answer.
    #[error("the controller did not answer within {0:?}")]
    TimedOut(Duration),
    /// The controller did or reported something that the driver cannot work with.
    #[error("the controller {0}")]
    Controller(&'static str),
    /// The buffer is not a whole number of blocks.
    #[error("{len} bytes are not a whole number of {block_size}-byte blocks")]
    PartialBlock {
        /// The buffer's length.
        len: usize,
        /// The namespace's block size.
        block_size: usize,
    },
    /// The request reaches past the end of the namespace.
    #[error("{count} block(s) from block {first} do not fit in a namespace of {blocks}")]
    OutOfRange {
        /// The request's first block.
        first: u64,
        /// Its number of blocks.
        count: u64,
        /// The namespace's number of blocks.
        blocks: u64,
    },
    /// The buffer's pieces do not meet at page edges, so no page list can describe it.
    #[error("the buffer has a gap inside a page")]
    Gap,
    /// As many requests as the queue is deep have not been waited for.
    #[error("the queue is full")]
    QueueFull,
    /// The controller has been shut down.
    #[error("the controller has been shut down")]
    ShutDown,
}

fn meaning(kind: u8, code: u8) -> &'static str {
    match (kind, code) {
        (0, 0x02) => " (invalid field)",
        (0, 0x04) => " (data transfer error)",
        (0, 0x13) => " (misaligned data pointer)",
        (0, 0x80) => " (block out of range)",
        (0, 0x81) => " (no space left on the medium)",
        (2, 0x80) => " (write fault)",
        (2, 0x81) => " (unrecovered read error)",
        _ => "",
    }
}

/// A failed read or write. `?` turns it into its [`Error`].
#[derive(thiserror::Error)]
#[error("{error}")]
#[non_exhaustive]
pub struct Failed<B> {
    /// The cause.
    pub error: Error,
    /// The request's buffer, unless the controller may still be using it. After a read, any part of it
    /// may have been overwritten, but never with another request's data.
    pub buffer: Option<B>,
}

impl<B> fmt::Debug for Failed<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<B> From<Failed<B>> for Error {
    fn from(failed: Failed<B>) -> Self {
        failed.error
    }
}
