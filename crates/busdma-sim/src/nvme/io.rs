//! The NVM command set, and the disk behind it.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
};

use super::{
    Command, Controller, DATA_TRANSFER_ERROR, INVALID_FIELD, INVALID_NAMESPACE, INVALID_OPCODE,
    Status, prp,
};
use crate::Dma;

const LBA_OUT_OF_RANGE: Status = 0x80;
const CAPACITY_EXCEEDED: Status = 0x81;
const WRITE_FAULT: Status = 0x280;
const UNRECOVERED_READ_ERROR: Status = 0x281;

pub(super) enum Disk {
    Memory(Vec<u8>),
    Image { image: File, size: u64 },
}

impl Disk {
    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Image { size, .. } => *size,
        }
    }

    /// The simulated medium is the host's file, not the disk under it, so this does not wait for that.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Memory(_) => Ok(()),
            Self::Image { image, .. } => image.flush(),
        }
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        match self {
            Self::Memory(bytes) => (&mut bytes[offset as usize..]).write_all(data),
            Self::Image { image, .. } => image
                .seek(SeekFrom::Start(offset))
                .and_then(|_| image.write_all(data)),
        }
    }

    /// What lies past the end of a short image reads as zeros.
    fn read(&mut self, offset: u64, data: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Memory(bytes) => (&bytes[offset as usize..]).read_exact(data),
            Self::Image { image, .. } => {
                image.seek(SeekFrom::Start(offset))?;
                image.chain(io::repeat(0)).read_exact(data)
            }
        }
    }
}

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
