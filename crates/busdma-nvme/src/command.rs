//! The entries of the queues.

use busdma::BusAddr;

use crate::Error;

/// The page size that the controller is told to use, whatever the platform's is.
pub(crate) const PAGE: usize = 4096;
pub(crate) const NAMESPACE: u32 = 1;
/// How often a command that fails is sent again, unless the controller says that that cannot help.
pub(crate) const RETRIES: u8 = 5;

pub(crate) const FLUSH: u8 = 0x00;
pub(crate) const WRITE: u8 = 0x01;
pub(crate) const READ: u8 = 0x02;

/// A submission queue entry, by double words.
#[derive(Clone, Copy)]
pub(crate) struct Command([u32; 16]);

impl Command {
    pub(crate) fn new(opcode: u8, namespace: u32) -> Self {
        Self([0; 16]).word(0, opcode.into()).word(1, namespace)
    }

    pub(crate) fn word(mut self, index: usize, value: u32) -> Self {
        self.0[index] = value;
        self
    }

    pub(crate) fn data(self, first: BusAddr, second: BusAddr) -> Self {
        self.double_word(6, first.0).double_word(8, second.0)
    }

    /// `count` is from 1 to 65,536.
    pub(crate) fn blocks(self, first: u64, count: usize) -> Self {
        self.double_word(10, first).word(12, count as u32 - 1)
    }

    pub(crate) fn encode(self, id: u16) -> [u32; 16] {
        self.word(0, self.0[0] | u32::from(id) << 16)
            .0
            .map(u32::to_le)
    }

    fn double_word(self, index: usize, value: u64) -> Self {
        self.word(index, value as u32)
            .word(index + 1, (value >> 32) as u32)
    }
}

/// A completion queue entry, by double words.
#[derive(Clone, Copy)]
pub(crate) struct Completion(pub(crate) [u32; 4]);

impl Completion {
    /// What an admin command has to say.
    pub(crate) fn answer(self) -> u32 {
        self.0[0]
    }

    pub(crate) fn id(self) -> u16 {
        self.0[3] as u16
    }

    pub(crate) fn outcome(self) -> Result<(), Error> {
        match ((self.0[3] >> 25 & 7) as u8, (self.0[3] >> 17) as u8) {
            (0, 0) => Ok(()),
            (kind, code) => Err(Error::Status { kind, code }),
        }
    }

    /// A retry needs no delay: a controller asks for one only of a host that has turned that on.
    pub(crate) fn may_pass_if_retried(self) -> bool {
        const DO_NOT_RETRY: u32 = 1 << 31;
        self.outcome().is_err() && self.0[3] & DO_NOT_RETRY == 0
    }
}
