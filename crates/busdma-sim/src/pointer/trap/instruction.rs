//! What a faulting instruction does to memory.

use std::slice;

use iced_x86::{
    Decoder, DecoderError, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory,
    Mnemonic, OpAccess, OpKind, Register,
};

use super::{pages::PAGE, signal::Context};

const LONGEST_INSTRUCTION: usize = 15;
/// That of AVX-512.
pub(super) const LARGEST_OPERAND: usize = 64;

pub(super) enum Access {
    Operand(Operand),
    String(StringStep),
}

/// An instruction's one operand in memory.
#[derive(Clone, Copy)]
pub(super) struct Operand {
    pub(super) instruction: Instruction,
    pub(super) address: u64,
    pub(super) size: usize,
    pub(super) reads: bool,
    pub(super) writes: bool,
}

/// The next element of a `movs` or `stos`.
pub(super) struct StringStep {
    instruction: Instruction,
    /// `None` to store `fill`.
    pub(super) source: Option<u64>,
    pub(super) fill: u64,
    pub(super) target: u64,
    pub(super) size: usize,
}

impl Access {
    /// # Safety
    ///
    /// The context's instruction pointer is at a whole instruction.
    pub(super) unsafe fn decode(context: &Context) -> Result<Self, String> {
        // SAFETY: the instruction pointer is at a whole instruction, as this function requires.
        let instruction = unsafe { fetch(context.instruction_pointer()) };
        let access = match instruction.op0_kind() {
            OpKind::MemoryESRDI => StringStep::new(instruction, context).map(Self::String),
            _ => Operand::new(instruction, context).map(Self::Operand),
        };
        access.ok_or_else(|| format!("{:?} is not supported", instruction.code()))
    }
}

/// # Safety
///
/// `address` is that of a whole instruction.
unsafe fn fetch(address: u64) -> Instruction {
    let decode = |len| {
        // SAFETY: the bytes lie in pages that the instruction does.
        let bytes = unsafe { slice::from_raw_parts(address as *const u8, len) };
        let mut decoder = Decoder::with_ip(64, bytes, address, DecoderOptions::NONE);
        (decoder.decode(), decoder.last_error())
    };
    match decode(LONGEST_INSTRUCTION.min(PAGE - address as usize % PAGE)) {
        (_, DecoderError::NoMoreBytes) => decode(LONGEST_INSTRUCTION).0,
        (instruction, _) => instruction,
    }
}

impl Operand {
    /// `None` if the instruction would not behave the same elsewhere, or touches bytes that depend on data.
    fn new(instruction: Instruction, context: &Context) -> Option<Self> {
        use Mnemonic::{Bt, Btc, Btr, Bts};
        let index =
            (0..instruction.op_count()).find(|&i| instruction.op_kind(i) == OpKind::Memory)?;
        let (reads, writes) = match InstructionInfoFactory::new()
            .info(&instruction)
            .op_access(index)
        {
            OpAccess::Read | OpAccess::CondRead => (true, false),
            OpAccess::Write => (false, true),
            OpAccess::ReadWrite | OpAccess::ReadCondWrite => (true, true),
            _ => return None,
        };
        let size = instruction.memory_size().size();
        let in_bit_string = matches!(instruction.mnemonic(), Bt | Btc | Btr | Bts)
            && instruction.op1_kind() == OpKind::Register;
        if !(1..=LARGEST_OPERAND).contains(&size)
            || instruction.flow_control() != FlowControl::Next
            || instruction.has_op_mask()
            || in_bit_string
        {
            return None;
        }
        let address = instruction.virtual_address(index, 0, |register, _, _| match register {
            Register::CS | Register::DS | Register::ES | Register::SS => Some(0),
            _ => context.get(register),
        })?;
        Some(Self {
            instruction,
            address,
            size,
            reads,
            writes,
        })
    }
}

impl StringStep {
    fn new(instruction: Instruction, context: &Context) -> Option<Self> {
        let source = match instruction.op1_kind() {
            OpKind::MemorySegRSI => Some(context.get(Register::RSI)?),
            OpKind::Register => None,
            _ => return None,
        };
        Some(Self {
            instruction,
            source,
            fill: context.get(Register::RAX)?,
            target: context.get(Register::RDI)?,
            size: instruction.memory_size().size(),
        })
    }

    /// Leaves the registers as they are after this element.
    pub(super) fn advance(&self, context: &mut Context) {
        let step = match context.strings_go_down() {
            true => -(self.size as i64),
            false => self.size as i64,
        };
        context.add(Register::RDI, step);
        if self.source.is_some() {
            context.add(Register::RSI, step);
        }
        // With a count left, the CPU takes up the instruction again.
        match self.instruction.has_rep_prefix() {
            true => context.add(Register::RCX, -1),
            false => context.set_instruction_pointer(self.instruction.next_ip()),
        }
    }
}
