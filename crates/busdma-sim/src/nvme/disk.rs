//! The bytes of the namespace.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
};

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

    pub(super) fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        match self {
            Self::Memory(bytes) => (&mut bytes[offset as usize..]).write_all(data),
            Self::Image { image, .. } => image
                .seek(SeekFrom::Start(offset))
                .and_then(|_| image.write_all(data)),
        }
    }

    /// What lies past the end of a short image reads as zeros.
    pub(super) fn read(&mut self, offset: u64, data: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Memory(bytes) => (&bytes[offset as usize..]).read_exact(data),
            Self::Image { image, .. } => {
                image.seek(SeekFrom::Start(offset))?;
                image.chain(io::repeat(0)).read_exact(data)
            }
        }
    }
}
