//! The platform-level interrupt controller, and the timer.

use busdma_device::Registers;

use super::{cpu, map};

const BASE: usize = 0x0c00_0000;
const PRIORITIES: usize = 0;
/// These three are those of hart 0 in supervisor mode.
const ENABLES: usize = 0x2080;
const THRESHOLD: usize = 0x20_1000;
const CLAIM: usize = 0x20_1004;

fn plic() -> impl Registers {
    map::registers(BASE, 0x40_0000)
}

fn write(register: usize, value: u32) {
    // SAFETY: it does no DMA.
    unsafe { plic().write32(register, value) }
}

pub fn start() {
    write(THRESHOLD, 0);
    cpu::arm_timer();
}

pub fn set_enabled(line: u32, enabled: bool) {
    let enables = ENABLES + line as usize / 32 * 4;
    write(enables, plic().read32(enables) | 1 << (line % 32));
    // No priority passes a threshold that it only equals.
    write(PRIORITIES + 4 * line as usize, enabled.into());
}

/// Takes a pending interrupt, if there is one. A device's goes to `handle`.
pub fn serve(handle: impl FnOnce(u32)) {
    if cpu::timer_is_due() {
        cpu::arm_timer();
    }
    if let line @ 1.. = plic().read32(CLAIM) {
        handle(line);
        write(CLAIM, line);
    }
}
