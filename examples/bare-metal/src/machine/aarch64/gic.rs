//! The GICv2 interrupt controller, and the timer.

use busdma_device::Registers;

use super::{cpu, map};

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

fn gic() -> impl Registers {
    map::registers(BASE, 0x2_0000)
}

fn write(register: usize, value: u32) {
    // SAFETY: it does no DMA.
    unsafe { gic().write32(register, value) }
}

pub fn start() {
    write(DISTRIBUTOR_CONTROL, 1);
    write(PRIORITY_MASK, 0xff);
    write(CPU_CONTROL, 1);
    set_enabled(TIMER, true);
    cpu::arm_timer();
}

pub fn set_enabled(line: u32, enabled: bool) {
    let first = if enabled { SET_ENABLE } else { CLEAR_ENABLE };
    write(first + line as usize / 32 * 4, 1 << (line % 32));
}

/// Takes a pending interrupt, if there is one. A device's goes to `handle`.
pub fn serve(handle: impl FnOnce(u32)) {
    let line = gic().read32(ACKNOWLEDGE);
    match line {
        NONE_PENDING => return,
        TIMER => cpu::arm_timer(),
        _ => handle(line),
    }
    write(END_OF_INTERRUPT, line);
}
