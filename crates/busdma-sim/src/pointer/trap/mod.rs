//! Pages whose accesses go to a device, on x86-64 Linux.
//!
//! A compiler may fold a volatile access into nearly any instruction, so none is emulated. The handler
//! of the fault fetches the operand from the device into a [`Stage`], and lets the CPU run a copy of the
//! instruction on that. The copy is followed by a second fault, which gives the device any result.

mod instruction;
mod pages;
mod signal;
mod stage;

use std::{fmt, hint, io, process, ptr::NonNull, sync::Arc};

use busdma_device::{Registers, Width};
use parking_lot::{Mutex, RwLock};

use self::{
    instruction::{Access, Operand, StringStep},
    pages::Pages,
    signal::Context,
    stage::Stage,
};

/// The ranges that trap.
static BLOCKS: RwLock<Vec<Block>> = RwLock::new(Vec::new());
/// The instructions that are between their two faults.
static RUNNING: Mutex<Vec<Running>> = Mutex::new(Vec::new());
static IDLE_STAGES: Mutex<Vec<Stage>> = Mutex::new(Vec::new());

pub(super) struct Trap(Arc<Pages>);

#[derive(Clone)]
struct Block {
    pages: Arc<Pages>,
    registers: Arc<dyn Registers>,
}

struct Running {
    stage: Stage,
    block: Block,
    operand: Operand,
}

impl Trap {
    pub(super) fn new(registers: Arc<dyn Registers>) -> io::Result<Self> {
        // A system that forbids writable code says so now, and not in the handler.
        let stage = take_stage()?;
        IDLE_STAGES.lock().push(stage);
        let pages = Arc::new(Pages::new(registers.size().max(1), 0)?);
        signal::install(is_ours, serve)?;
        BLOCKS.write().push(Block {
            pages: pages.clone(),
            registers,
        });
        Ok(Self(pages))
    }

    pub(super) fn start(&self) -> NonNull<u8> {
        self.0.start()
    }
}

impl Drop for Trap {
    fn drop(&mut self) {
        let mut blocks = BLOCKS.write();
        let index = blocks.iter().position(|it| Arc::ptr_eq(&it.pages, &self.0));
        let block = index.map(|index| blocks.swap_remove(index));
        // A device's end may take a while, and other threads' accesses need the list.
        drop(blocks);
        drop(block);
    }
}

fn take_stage() -> io::Result<Stage> {
    let idle = IDLE_STAGES.lock().pop();
    idle.map_or_else(Stage::new, Ok)
}

fn block_at(address: u64) -> Option<Block> {
    let blocks = BLOCKS.read();
    blocks.iter().find(|it| it.pages.contains(address)).cloned()
}

fn is_ours(address: u64) -> bool {
    BLOCKS.read().iter().any(|it| it.pages.contains(address))
        || RUNNING.lock().iter().any(|it| it.stage.exit() == address)
}

fn serve(address: u64, context: &mut Context) {
    let finished = (RUNNING
        .lock()
        .extract_if(.., |it| it.stage.exit() == address))
    .next();
    if let Some(running) = finished {
        return finish(running, context);
    }
    // If the registers have just gone, the next fault is not ours.
    let Some(block) = block_at(address) else {
        return;
    };
    let at = context.instruction_pointer();
    // SAFETY: the thread was running this instruction.
    match unsafe { Access::decode(context) } {
        Ok(Access::String(step)) => {
            as_call_from(at, context, || copy_element(&step));
            step.advance(context);
        }
        Ok(Access::Operand(operand)) if block.pages.contains(operand.address) => {
            begin(block, operand, context);
        }
        Ok(Access::Operand(_)) => give_up(at, "it begins outside the registers"),
        Err(why) => give_up(at, why),
    }
}

fn begin(block: Block, operand: Operand, context: &mut Context) {
    let at = context.instruction_pointer();
    let mut stage = take_stage().unwrap_or_else(|error| give_up(at, error));
    let entry = (stage.prepare(&operand)).unwrap_or_else(|error| give_up(at, error));
    if operand.reads {
        let bytes = &mut stage.data()[..operand.size];
        as_call_from(at, context, || block.read(operand.address, bytes));
    }
    context.set_instruction_pointer(entry);
    RUNNING.lock().push(Running {
        stage,
        block,
        operand,
    });
}

fn finish(mut running: Running, context: &mut Context) {
    let Operand { address, size, .. } = running.operand;
    let at = running.operand.instruction.ip();
    if running.operand.writes {
        let bytes = &running.stage.data()[..size];
        as_call_from(at, context, || running.block.write(address, bytes));
    }
    context.set_instruction_pointer(running.operand.instruction.next_ip());
    IDLE_STAGES.lock().push(running.stage);
}

/// One round of `movs` or `stos`, either side of which may be plain memory.
fn copy_element(step: &StringStep) {
    let mut value = step.fill.to_le_bytes();
    let (value, plain) = (&mut value[..step.size], |address| address as *mut u8);
    match step.source.map(|source| (source, block_at(source))) {
        Some((source, Some(block))) => block.read(source, value),
        // SAFETY: this is the access that the driver's instruction makes.
        Some((source, None)) => unsafe { plain(source).copy_to(value.as_mut_ptr(), step.size) },
        None => {}
    }
    match block_at(step.target) {
        Some(block) => block.write(step.target, value),
        // SAFETY: as above.
        None => unsafe { plain(step.target).copy_from(value.as_ptr(), step.size) },
    }
}

/// Has a backtrace from the device's `work` lead through the driver's instruction. A frame's line is
/// looked up one byte before its address, as suits a return address.
fn as_call_from(instruction: u64, context: &mut Context, work: impl FnOnce()) {
    context.set_instruction_pointer(instruction + 1);
    // The unwinder reads the context, which the compiler does not know.
    hint::black_box(&mut *context);
    work();
    context.set_instruction_pointer(instruction);
}

fn give_up(instruction: u64, why: impl fmt::Display) -> ! {
    eprintln!(
        "busdma: the instruction at {instruction:#x} cannot reach a device's registers: {why}"
    );
    process::abort()
}

impl Block {
    /// Splits an access as a bus would, into the widest aligned parts: their offsets and widths.
    fn parts(&self, address: u64, size: usize) -> impl Iterator<Item = (usize, Width)> {
        let mut offset = address as usize - self.pages.start().addr().get();
        let end = offset + size;
        std::iter::from_fn(move || {
            let widths = [Width::U64, Width::U32, Width::U16, Width::U8];
            let width = widths.into_iter().find(|it| it.fits(offset, end))?;
            offset += width.bytes();
            Some((offset - width.bytes(), width))
        })
    }

    fn read(&self, address: u64, mut bytes: &mut [u8]) {
        for (offset, width) in self.parts(address, bytes.len()) {
            let part;
            (part, bytes) = bytes.split_at_mut(width.bytes());
            part.copy_from_slice(&self.registers.read(offset, width).to_le_bytes()[..part.len()]);
        }
    }

    fn write(&self, address: u64, mut bytes: &[u8]) {
        for (offset, width) in self.parts(address, bytes.len()) {
            let (mut value, part);
            (value, (part, bytes)) = ([0; 8], bytes.split_at(width.bytes()));
            value[..part.len()].copy_from_slice(part);
            // SAFETY: the driver has made this write, through a raw pointer.
            unsafe { (self.registers).write(offset, width, u64::from_le_bytes(value)) };
        }
    }
}
