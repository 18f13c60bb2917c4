//! Where messages land: a word of QEMU's RAM for each vector.

use std::sync::{Arc, atomic::Ordering::AcqRel};

use crate::{iommu::Iommu, ram::OwnMemory};

/// The bridge's own memory appears this far up the bus, in a range that AMD reserves and no machine uses.
const BUS_OFFSET: u64 = 0xfd_0000_0000;

pub(crate) struct Mailbox {
    memory: Arc<OwnMemory>,
    start: u64,
}

impl Mailbox {
    pub(crate) fn new(memory: &Arc<OwnMemory>, iommu: &Iommu, vectors: u16) -> Self {
        let size = 8 * u64::from(vectors);
        let start = memory.allocate_at_start(size);
        iommu.open_unwatched(BUS_OFFSET + start..BUS_OFFSET + start + size, start);
        let memory = memory.clone();
        Self { memory, start }
    }

    fn frame(&self, vector: u16) -> u64 {
        self.start + 8 * u64::from(vector)
    }

    /// Where the device is to write something other than zero.
    pub(crate) fn address(&self, vector: u16) -> u64 {
        BUS_OFFSET + self.frame(vector)
    }

    /// Whether a message has come since the last call.
    pub(crate) fn take(&self, vector: u16) -> bool {
        self.memory.word(self.frame(vector)).swap(0, AcqRel) != 0
    }
}
