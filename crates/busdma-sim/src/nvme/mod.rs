//! An NVMe 1.4 controller with one namespace, up to four pairs of I/O queues, and an interrupt line or
//! four vectors.
//!
//! It runs commands when their doorbell is rung, and posts each batch's completions in reverse order.
//! It has Read, Write and Flush; and Identify, the queue commands and the Number of Queues feature. Other
//! commands are invalid, even mandatory ones such as Abort. An impossible doorbell is a fatal error.
//! It shares no code with the driver, so that each checks the other.

mod admin;
mod io;
mod prp;
mod queues;

use std::{fmt, fs::File};

use busdma_device::Width;

use self::{io::Disk, queues::Queues};
use crate::{DeviceModel, Dma};

const VERSION: u32 = 0x0001_0400;
const MAX_QUEUE_ENTRIES: u32 = 1024;
const VECTORS: u16 = 4;
const DOORBELLS: usize = 0x1000;

const ENABLE: u32 = 1;
const READY: u32 = 1;
const FATAL: u32 = 1 << 1;
const SHUTDOWN_COMPLETE: u32 = 2 << 2;

/// A status code, with its type in the high byte.
type Status = u16;

const INVALID_OPCODE: Status = 0x01;
const INVALID_FIELD: Status = 0x02;
const DATA_TRANSFER_ERROR: Status = 0x04;
const INVALID_NAMESPACE: Status = 0x0b;
const INVALID_PRP_OFFSET: Status = 0x13;

/// A submission queue entry, by double words.
struct Command([u32; 16]);

impl Command {
    fn opcode(&self) -> u8 {
        self.0[0] as u8
    }

    fn quad_word(&self, index: usize) -> u64 {
        u64::from(self.0[index + 1]) << 32 | u64::from(self.0[index])
    }
}

/// The controller, for [`Machine::plug`](crate::Machine::plug).
pub struct Controller {
    disk: Disk,
    block_size: usize,
    /// MDTS: the limit on a transfer, as a power of two of 4 KiB pages.
    transfer_exponent: u8,
    configuration: u32,
    status: u32,
    masked: u32,
    /// AQA, ASQ and ACQ, by double words.
    admin_registers: [u32; 5],
    queues: Queues,
    scratch: Vec<u8>,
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
    fn page_size(&self) -> u64 {
        4096 << (self.configuration >> 7 & 0xf)
    }

    fn configure(&mut self, value: u32) {
        let was = std::mem::replace(&mut self.configuration, value);
        if value & ENABLE == 0 {
            (self.status, self.masked, self.queues) = (0, 0, Queues::default());
        } else if was & ENABLE == 0 {
            self.status = if self.start() { READY } else { FATAL };
        }
        if value >> 14 & 3 != 0 {
            self.status |= if self.disk.flush().is_ok() {
                SHUTDOWN_COMPLETE
            } else {
                FATAL
            };
        }
    }

    fn start(&mut self) -> bool {
        let [sizes, words @ ..] = self.admin_registers;
        let [submissions, completions] =
            [0, 2].map(|i| u64::from(words[i + 1]) << 32 | u64::from(words[i]));
        let (command_set, page_size) = (self.configuration >> 4 & 7, self.page_size());
        command_set == 0
            && page_size <= 65536
            && self
                .queues
                .create_completions(
                    0,
                    completions,
                    (sizes >> 16 & 0xfff) + 1,
                    Some(0),
                    page_size,
                )
                .is_ok()
            && self
                .queues
                .create_submissions(0, submissions, (sizes & 0xfff) + 1, 0, page_size)
                .is_ok()
    }

    fn ring(&mut self, doorbell: usize, value: u32, dma: &Dma) {
        if self.status == READY
            && (!self.queues.ring(doorbell, value) || self.run_commands(dma).is_err())
        {
            self.status |= FATAL;
        }
    }

    fn run_commands(&mut self, dma: &Dma) -> Result<(), crate::Fault> {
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

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller")
            .field("size", &self.disk.size())
            .finish_non_exhaustive()
    }
}
