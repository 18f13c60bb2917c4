//! The GICv2 interrupt controller.

use alloc::{boxed::Box, collections::BTreeMap};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use busdma_device::{InterruptHandler, Registers};

use super::{
    cpu::{self, Masked},
    memory,
};

const BASE: usize = 0x0800_0000;
const DISTRIBUTOR_CONTROL: usize = 0;
const SET_ENABLE: usize = 0x100;
const CLEAR_ENABLE: usize = 0x180;
const CPU_CONTROL: usize = 0x1_0000;
const PRIORITY_MASK: usize = 0x1_0004;
const ACKNOWLEDGE: usize = 0x1_000c;
const END_OF_INTERRUPT: usize = 0x1_0010;

const TIMER: u32 = 27;
const NONE_PENDING: u32 = 1023;

static HANDLERS: Masked<BTreeMap<u32, InterruptHandler>> = Masked::new(BTreeMap::new());
static FROM_DEVICES: AtomicUsize = AtomicUsize::new(0);

fn gic() -> impl Registers {
    memory::registers(BASE, 0x2_0000)
}

fn write(register: usize, value: u32) {
    // SAFETY: it does no DMA.
    unsafe { gic().write32(register, value) }
}

fn write_bit(first_register: usize, line: u32) {
    write(first_register + line as usize / 32 * 4, 1 << (line % 32));
}

/// Starts the timer, and lets interrupts in.
pub(super) fn start() {
    write(DISTRIBUTOR_CONTROL, 1);
    write(PRIORITY_MASK, 0xff);
    write(CPU_CONTROL, 1);
    attach(TIMER, Box::new(cpu::arm_timer));
    cpu::arm_timer();
    // SAFETY: the boot holds nothing yet.
    unsafe { cpu::restore_interrupts(0) };
}

pub fn attach(line: u32, handler: InterruptHandler) {
    HANDLERS.with(|handlers| handlers.insert(line, handler));
    write_bit(SET_ENABLE, line);
}

/// With one CPU, no handler is running while a thread is.
pub fn detach(line: u32) {
    write_bit(CLEAR_ENABLE, line);
    HANDLERS.with(|handlers| handlers.remove(&line));
}

/// How many interrupts have come from devices.
pub fn count() -> usize {
    FROM_DEVICES.load(Relaxed)
}

/// Runs the handler of the pending interrupt, if there is one.
pub(super) fn dispatch() {
    let line = gic().read32(ACKNOWLEDGE);
    if line != NONE_PENDING {
        HANDLERS.with(|handlers| handlers.get(&line).map(|handler| handler()));
        FROM_DEVICES.fetch_add(usize::from(line != TIMER), Relaxed);
        write(END_OF_INTERRUPT, line);
    }
}
