//! Where a copy of the driver's instruction runs.

use std::io;

use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};

use super::{
    instruction::{LARGEST_OPERAND, Operand},
    pages::{PAGE, Pages},
};

const DATA: usize = PAGE / 2;

/// A page that holds the code and its operand, and after it one that faults.
pub(super) struct Stage(Pages);

impl Stage {
    pub(super) fn new() -> io::Result<Self> {
        Pages::new(2 * PAGE, PAGE).map(Self)
    }

    fn address(&self, offset: usize) -> u64 {
        (self.0.start().addr().get() + offset) as u64
    }

    /// The address whose fault says that the instruction has run.
    pub(super) fn exit(&self) -> u64 {
        self.address(PAGE)
    }

    pub(super) fn data(&mut self) -> &mut [u8; LARGEST_OPERAND] {
        // SAFETY: the first page is open, and `&mut self` gives it to us.
        unsafe { self.0.start().add(DATA).cast().as_mut() }
    }

    /// Writes code that does to [`data`](Self::data) what the instruction does to its operand, and returns
    /// its address.
    pub(super) fn prepare(&mut self, operand: &Operand) -> Result<u64, IcedError> {
        let mut copy = operand.instruction;
        copy.set_segment_prefix(Register::None);
        copy.set_memory_base(Register::RIP);
        copy.set_memory_index(Register::None);
        copy.set_memory_index_scale(1);
        copy.set_memory_displ_size(8);
        copy.set_memory_displacement64(self.address(DATA));
        let exit = MemoryOperand::with_base_displ(Register::RIP, self.exit() as i64);
        let exit = Instruction::with2(Code::Mov_rm8_imm8, exit, 0)?;

        let mut encoder = Encoder::new(64);
        let len = encoder.encode(&copy, self.address(0))?;
        encoder.encode(&exit, self.address(len))?;
        // The store never completes. This stops an emulator that looks further ahead.
        encoder.encode(&Instruction::with(Code::Ud2), 0)?;
        let code = encoder.take_buffer();
        // SAFETY: as in `data`, and three instructions end before that.
        unsafe { self.0.start().as_ptr().copy_from(code.as_ptr(), code.len()) };
        Ok(self.address(0))
    }
}
