//! The NVM command set.

use std::io::{self, Read, SeekFrom};

use super::{
    command::{Command, INVALID_FIELD, INVALID_NAMESPACE, INVALID_OPCODE, Status},
    controller::Controller,
    prp,
};
use crate::device::Dma;

const LBA_OUT_OF_RANGE: Status = 0x80;
const CAPACITY_EXCEEDED: Status = 0x81;
const WRITE_FAULT: Status = 0x280;
const UNRECOVERED_READ_ERROR: Status = 0x281;

impl Controller {
    pub(super) fn run_io(&mut self, command: &Command, dma: &Dma) -> Result<(), Status> {
        let write = match (command.opcode(), command.0[1]) {
            // The medium is the host's file, not the disk under it, so a flush has nothing to wait for.
            (0x00, 1 | u32::MAX) => return Ok(()),
            (opcode @ (0x01 | 0x02), 1) => opcode == 0x01,
            (0x00..=0x02, _) => return Err(INVALID_NAMESPACE),
            _ => return Err(INVALID_OPCODE),
        };
        let (first, count) = (command.quad_word(10), (command.0[12] & 0xffff) as usize + 1);
        let len = count * self.block_size;
        if len > 4096 << self.transfer_exponent {
            return Err(INVALID_FIELD);
        }
        if first.saturating_add(count as u64) > self.size / self.block_size as u64 {
            return Err(LBA_OUT_OF_RANGE);
        }
        let start = SeekFrom::Start(first * self.block_size as u64);
        let (sought, page) = (self.medium.seek(start), self.page_size());
        if !write {
            // What lies past the end of a short image reads as zeros.
            let mut data = vec![0; len];
            let read = (&mut self.medium)
                .chain(io::repeat(0))
                .read_exact(&mut data);
            sought.and(read).or(Err(UNRECOVERED_READ_ERROR))?;
            return prp::write(command, &data, page, dma);
        }
        let data = prp::read(command, len, page, dma)?;
        let written = sought.and_then(|_| self.medium.write_all(&data));
        written.map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull
            | io::ErrorKind::QuotaExceeded
            | io::ErrorKind::FileTooLarge => CAPACITY_EXCEEDED,
            _ => WRITE_FAULT,
        })
    }
}
