//! Commands, their outcomes, and the limits that they are held to.

pub(super) const VERSION: u32 = 0x0001_0400;
pub(super) const MAX_QUEUE_ENTRIES: u32 = 1024;
pub(super) const VECTORS: u16 = 4;

/// A status code, with its type in the high byte.
pub(super) type Status = u16;

pub(super) const INVALID_OPCODE: Status = 0x01;
pub(super) const INVALID_FIELD: Status = 0x02;
pub(super) const DATA_TRANSFER_ERROR: Status = 0x04;
pub(super) const INVALID_NAMESPACE: Status = 0x0b;
pub(super) const INVALID_PRP_OFFSET: Status = 0x13;

/// A submission queue entry, by double words.
pub(super) struct Command(pub(super) [u32; 16]);

impl Command {
    pub(super) fn opcode(&self) -> u8 {
        self.0[0] as u8
    }

    pub(super) fn quad_word(&self, index: usize) -> u64 {
        u64::from(self.0[index + 1]) << 32 | u64::from(self.0[index])
    }
}
