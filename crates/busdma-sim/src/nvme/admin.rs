//! The admin command set.

use super::{
    command::{
        Command, INVALID_FIELD, INVALID_NAMESPACE, INVALID_OPCODE, Status, VECTORS, VERSION,
    },
    controller::Controller,
    prp,
    queues::{self, Ring},
};
use crate::device::Dma;

const COMMAND_SEQUENCE_ERROR: Status = 0x0c;
const INVALID_INTERRUPT_VECTOR: Status = 0x108;
const NUMBER_OF_QUEUES: u32 = 0x07;

impl Controller {
    /// Returns the first double word of the completion.
    pub(super) fn run_admin(&mut self, command: &Command, dma: &Dma) -> Result<u32, Status> {
        let [ten, eleven] = [command.0[10], command.0[11]];
        let (id, entry_sizes) = ((ten & 0xffff) as usize, self.configuration >> 16 & 0xff);
        let ring = Ring::new(id, command.quad_word(6), (ten >> 16) + 1, self.page_size());
        let vector = (eleven & 2 != 0).then_some((eleven >> 16) as u16);
        let io_queues = queues::COUNT as u32 - 2;
        match command.opcode() {
            // Queues must be contiguous, with entries of 64 and 16 bytes.
            0x01 | 0x05 if eleven & 1 == 0 => Err(INVALID_FIELD),
            0x01 if entry_sizes & 0xf != 6 => Err(queues::INVALID_QUEUE_SIZE),
            0x05 if entry_sizes >> 4 != 4 => Err(queues::INVALID_QUEUE_SIZE),
            0x00 => self.queues.delete_submissions(id),
            0x01 => self.queues.create_submissions(id, ring?, eleven >> 16),
            0x04 => self.queues.delete_completions(id),
            0x05 if vector >= Some(VECTORS) => Err(INVALID_INTERRUPT_VECTOR),
            0x05 => self.queues.create_completions(id, ring?, vector),
            0x06 => self.identify(command, dma),
            0x09 | 0x0a if ten & 0xff != NUMBER_OF_QUEUES => Err(INVALID_FIELD),
            0x09 if self.queues.has_io_queues() => Err(COMMAND_SEQUENCE_ERROR),
            0x09 if eleven & 0xffff == 0xffff || eleven >> 16 == 0xffff => Err(INVALID_FIELD),
            0x09 | 0x0a => return Ok(io_queues << 16 | io_queues),
            _ => Err(INVALID_OPCODE),
        }
        .map(|()| 0)
    }

    fn identify(&self, command: &Command, dma: &Dma) -> Result<(), Status> {
        let mut page = [0; 4096];
        let mut put =
            |offset: usize, bytes: &[u8]| page[offset..][..bytes.len()].copy_from_slice(bytes);
        match (command.0[10] & 0xff, command.0[1]) {
            (0, 1) => {
                // Size, capacity and use, then the one block format.
                let blocks = self.size / self.block_size as u64;
                put(0, [blocks.to_le_bytes(); 3].as_flattened());
                put(130, &[self.block_size.ilog2() as u8]);
            }
            (1, _) => {
                let (serial, model, firmware) = ("SIM0001", "busdma simulated controller", "1");
                put(4, format!("{serial:20}{model:40}{firmware:8}").as_bytes());
                put(77, &[self.transfer_exponent]);
                put(80, &VERSION.to_le_bytes());
                // An I/O controller, the entries' sizes, and one namespace.
                put(111, &[1]);
                put(512, &[0x66, 0x44]);
                put(516, &[1]);
                // A volatile write cache, which can be flushed for all namespaces at once.
                put(525, &[0b111]);
            }
            (0, _) | (2, 0xffff_fffe..) => return Err(INVALID_NAMESPACE),
            (2, after) => put(0, &[u8::from(after == 0)]),
            _ => return Err(INVALID_FIELD),
        }
        prp::write(command, &page, self.page_size(), dma)
    }
}
