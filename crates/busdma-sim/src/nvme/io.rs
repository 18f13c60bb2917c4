//! The NVM command set.

use std::io;

use super::{
    command::{
        Command, DATA_TRANSFER_ERROR, INVALID_FIELD, INVALID_NAMESPACE, INVALID_OPCODE, Status,
    },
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
            (0x00, 1 | u32::MAX) => return self.disk.flush().map_err(|_| WRITE_FAULT),
            (opcode @ (0x01 | 0x02), 1) => opcode == 0x01,
            (0x00..=0x02, _) => return Err(INVALID_NAMESPACE),
            _ => return Err(INVALID_OPCODE),
        };
        let (first, count) = (command.quad_word(10), (command.0[12] & 0xffff) as usize + 1);
        let len = count * self.block_size;
        if len > 4096 << self.transfer_exponent {
            return Err(INVALID_FIELD);
        }
        if first
            .checked_add(count as u64)
            .is_none_or(|end| end > self.disk.size() / self.block_size as u64)
        {
            return Err(LBA_OUT_OF_RANGE);
        }
        let (offset, segments) = (
            first * self.block_size as u64,
            prp::segments(command, len, self.page_size(), dma)?,
        );
        self.scratch.resize(len.max(self.scratch.len()), 0);
        let data = &mut self.scratch[..len];
        if !write {
            self.disk
                .read(offset, data)
                .map_err(|_| UNRECOVERED_READ_ERROR)?;
            return dma
                .scatter(&segments, data)
                .map(drop)
                .map_err(|_| DATA_TRANSFER_ERROR);
        }
        let mut done = 0;
        for segment in segments {
            dma.read(segment.addr, &mut data[done..][..segment.len])
                .map_err(|_| DATA_TRANSFER_ERROR)?;
            done += segment.len;
        }
        self.disk
            .write(offset, data)
            .map_err(|error| match error.kind() {
                io::ErrorKind::StorageFull
                | io::ErrorKind::QuotaExceeded
                | io::ErrorKind::FileTooLarge => CAPACITY_EXCEEDED,
                _ => WRITE_FAULT,
            })
    }
}
