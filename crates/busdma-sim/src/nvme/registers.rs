//! The controller's registers.

use busdma_device::Width;

use super::{
    command::{INVALID_FIELD, MAX_QUEUE_ENTRIES, Status, VECTORS, VERSION},
    controller::Controller,
    queues::{self, Queues, Ring},
};
use crate::{
    device::{DeviceModel, Dma},
    simulator::accesses::Fault,
};

const DOORBELLS: usize = 0x1000;

const ENABLE: u32 = 1;
const READY: u32 = 1;
const FATAL: u32 = 1 << 1;
const SHUTDOWN_COMPLETE: u32 = 2 << 2;

impl Controller {
    fn configure(&mut self, value: u32) {
        let was = std::mem::replace(&mut self.configuration, value);
        if value & ENABLE == 0 {
            (self.status, self.masked, self.queues) = (0, 0, Queues::default());
        } else if was & ENABLE == 0 {
            self.status = self.start().map_or(FATAL, |()| READY);
        }
        if value >> 14 & 3 != 0 {
            self.status |= SHUTDOWN_COMPLETE;
        }
    }

    fn start(&mut self) -> Result<(), Status> {
        let [sizes, words @ ..] = self.admin_registers;
        let [submissions, completions] =
            [0, 2].map(|i| u64::from(words[i + 1]) << 32 | u64::from(words[i]));
        let (command_set, page_size) = (self.configuration >> 4 & 7, self.page_size());
        if command_set != 0 || page_size > 65536 {
            return Err(INVALID_FIELD);
        }
        let ring = |base, last: u32| Ring::new(0, base, (last & 0xfff) + 1, page_size);
        (self.queues).create_completions(0, ring(completions, sizes >> 16)?, Some(0))?;
        (self.queues).create_submissions(0, ring(submissions, sizes)?, 0)
    }

    fn ring(&mut self, doorbell: usize, value: u32, dma: &Dma) {
        if self.status == READY
            && (!self.queues.ring(doorbell, value) || self.run_commands(dma).is_err())
        {
            self.status |= FATAL;
        }
    }

    fn run_commands(&mut self, dma: &Dma) -> Result<(), Fault> {
        for queue in 0..queues::COUNT {
            let mut results = Vec::new();
            for command in self.queues.fetch(queue, dma)? {
                let result = match queue {
                    // Neither fused commands nor scatter/gather lists are offered.
                    _ if command.0[0] & 0xc300 != 0 => Err(INVALID_FIELD),
                    0 => self.run_admin(&command, dma),
                    _ => self.run_io(&command, dma).map(|()| 0),
                };
                results.push(((command.0[0] >> 16) as u16, result));
            }
            for (id, result) in results.into_iter().rev() {
                self.queues.post(queue, id, result, dma)?;
            }
        }
        Ok(())
    }
}

impl DeviceModel for Controller {
    fn size(&self) -> usize {
        0x2000
    }

    fn read(&mut self, offset: usize, width: Width) -> u64 {
        match (offset, width) {
            (_, Width::U64) => {
                self.read(offset + 4, Width::U32) << 32 | self.read(offset, Width::U32)
            }
            (_, Width::U8 | Width::U16) => u64::MAX,
            // Queues must be contiguous, and the controller is ready within half a second.
            (0x00, _) => (1 << 24 | 1 << 16 | (MAX_QUEUE_ENTRIES - 1)).into(),
            // The NVM command set, and pages of 4 to 64 KiB.
            (0x04, _) => 4 << 20 | 1 << 5,
            (0x08, _) => VERSION.into(),
            (0x0c | 0x10, _) => self.masked.into(),
            (0x14, _) => self.configuration.into(),
            (0x1c, _) => self.status.into(),
            (0x24..0x38, _) => self.admin_registers[(offset - 0x24) / 4].into(),
            _ => 0,
        }
    }

    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma) {
        let word = value as u32;
        match (offset, width) {
            (..DOORBELLS, Width::U64) => {
                self.write(offset, Width::U32, word.into(), dma);
                self.write(offset + 4, Width::U32, value >> 32, dma);
            }
            (0x0c, Width::U32) => self.masked |= word,
            (0x10, Width::U32) => self.masked &= !word,
            (0x14, Width::U32) => self.configure(word),
            (0x24..0x38, Width::U32) => self.admin_registers[(offset - 0x24) / 4] = word,
            (DOORBELLS.., Width::U32) => self.ring((offset - DOORBELLS) / 4, word, dma),
            _ => {}
        }
    }

    fn interrupting(&self) -> bool {
        self.masked & 1 == 0 && self.queues.want_attention()
    }

    fn vectors(&self) -> u16 {
        VECTORS
    }
}
