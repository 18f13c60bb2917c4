//! The controller's state.

use std::{
    fmt,
    fs::File,
    io::{Cursor, Read, Seek, Write},
};

use super::queues::Queues;

/// What holds the namespace's bytes.
pub(super) trait Medium: Read + Write + Seek + Send + Sync {}

impl<T: Read + Write + Seek + Send + Sync> Medium for T {}

/// The controller, for [`Machine::plug`](crate::Machine::plug).
pub struct Controller {
    pub(super) medium: Box<dyn Medium>,
    pub(super) size: u64,
    pub(super) block_size: usize,
    /// MDTS: the limit on a transfer, as a power of two of 4 KiB pages.
    pub(super) transfer_exponent: u8,
    pub(super) configuration: u32,
    pub(super) status: u32,
    pub(super) masked: u32,
    /// AQA, ASQ and ACQ, by double words.
    pub(super) admin_registers: [u32; 5],
    pub(super) queues: Queues,
}

impl Controller {
    /// A namespace of `size` zero bytes.
    pub fn in_memory(size: usize) -> Self {
        Self::new(Cursor::new(vec![0; size]), size as u64)
    }

    /// A namespace that is the first `size` bytes of a raw image, open for reading and writing.
    pub fn with_image(image: File, size: u64) -> Self {
        Self::new(image, size)
    }

    /// Blocks of 4,096 bytes, instead of 512.
    #[must_use]
    pub fn large_blocks(mut self) -> Self {
        self.block_size = 4096;
        self
    }

    /// The most bytes in one command, rounded down to a power of two from 8 KiB. The default is 128 KiB.
    #[must_use]
    pub fn max_transfer(mut self, bytes: usize) -> Self {
        self.transfer_exponent = (bytes.clamp(8 << 10, 1 << 30).ilog2() - 12) as u8;
        self
    }

    fn new(medium: impl Medium + 'static, size: u64) -> Self {
        Self {
            medium: Box::new(medium),
            size,
            block_size: 512,
            transfer_exponent: 5,
            configuration: 0,
            status: 0,
            masked: 0,
            admin_registers: [0; 5],
            queues: Queues::default(),
        }
    }

    /// The memory page size that the driver has chosen.
    pub(super) fn page_size(&self) -> u64 {
        4096 << (self.configuration >> 7 & 0xf)
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Controller({} bytes)", self.size)
    }
}
