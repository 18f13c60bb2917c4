//! The controller's state.

use std::{fmt, fs::File};

use super::{disk::Disk, queues::Queues};

/// The controller, for [`Machine::plug`](crate::Machine::plug).
pub struct Controller {
    pub(super) disk: Disk,
    pub(super) block_size: usize,
    /// MDTS: the limit on a transfer, as a power of two of 4 KiB pages.
    pub(super) transfer_exponent: u8,
    pub(super) configuration: u32,
    pub(super) status: u32,
    pub(super) masked: u32,
    /// AQA, ASQ and ACQ, by double words.
    pub(super) admin_registers: [u32; 5],
    pub(super) queues: Queues,
    pub(super) scratch: Vec<u8>,
}

impl Controller {
    /// A namespace of `size` zero bytes.
    pub fn in_memory(size: usize) -> Self {
        Self::new(Disk::Memory(vec![0; size]))
    }

    /// A namespace that is the first `size` bytes of a raw image, open for reading and writing.
    pub fn with_image(image: File, size: u64) -> Self {
        Self::new(Disk::Image { image, size })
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

    fn new(disk: Disk) -> Self {
        let (queues, scratch) = Default::default();
        let admin_registers = [0; 5];
        Self {
            disk,
            block_size: 512,
            transfer_exponent: 5,
            configuration: 0,
            status: 0,
            masked: 0,
            admin_registers,
            queues,
            scratch,
        }
    }

    /// The memory page size that the driver has chosen.
    pub(super) fn page_size(&self) -> u64 {
        4096 << (self.configuration >> 7 & 0xf)
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller")
            .field("size", &self.disk.size())
            .finish_non_exhaustive()
    }
}
