//! A block of registers, over the socket.

use std::sync::Arc;

use busdma_device::{Registers, Width};
use busdma_sim::Dma;

use crate::process::Process;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Space {
    Memory(u64),
    Ports(u64),
}

#[derive(Clone)]
pub(crate) struct Window {
    pub(crate) process: Arc<Process>,
    pub(crate) dma: Dma,
    /// The device and function, on bus 0.
    pub(crate) device: u16,
    pub(crate) space: Space,
    pub(crate) size: usize,
}

impl Window {
    /// A write that the checker does not hear of.
    pub(crate) fn set(&self, offset: usize, width: Width, value: impl Into<u64>) {
        self.access(offset, width, Some(value.into()));
    }

    fn access(&self, offset: usize, width: Width, value: Option<u64>) -> u64 {
        if !width.fits(offset, self.size)
            || (width == Width::U64 && !matches!(self.space, Space::Memory(_)))
        {
            return width.all_ones();
        }
        let (suffix, offset) = (
            ["b", "w", "l", "q"][width.bytes().ilog2() as usize],
            offset as u64,
        );
        let command = |[read, write]: [&str; 2], address: u64| match value {
            Some(value) => format!(
                "{write}{suffix} {address:#x} {:#x}",
                value & width.all_ones()
            ),
            None => format!("{read}{suffix} {address:#x}"),
        };
        let answer = match self.space {
            Space::Memory(base) => self
                .process
                .ask(&[&command(["read", "write"], base + offset)]),
            Space::Ports(base) => self.process.ask(&[&command(["in", "out"], base + offset)]),
        };
        answer & width.all_ones()
    }
}

impl Registers for Window {
    fn size(&self) -> usize {
        self.size
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.dma.register_read(|| self.access(offset, width, None))
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        (self.dma).register_write(self.device, || self.set(offset, width, value));
        self.process.interrupts.expect_messages();
    }
}
