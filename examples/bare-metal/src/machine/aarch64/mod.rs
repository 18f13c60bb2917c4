//! QEMU's AArch64 `virt` board.

pub mod cpu;
pub mod gic;
pub mod map;

use busdma_device::Registers;
pub use gic as controller;

core::arch::global_asm!(
    include_str!("entry.s"),
    attributes = const map::ATTRIBUTES,
    translation = const map::TRANSLATION,
    table = sym map::TABLE,
    fault = sym fault,
);

extern "C" fn fault() -> ! {
    let (cause, at) = (cpu::read!("esr_el1"), cpu::read!("elr_el1"));
    panic!("exception {cause:#x} at {at:#x}")
}

/// Sends a byte through the PL011 serial port.
pub fn put_byte(byte: u8) {
    const FLAGS: usize = 0x18;
    const FULL: u32 = 1 << 5;
    let uart = map::registers(0x0900_0000, 0x1000);
    while uart.read32(FLAGS) & FULL != 0 {}
    // SAFETY: it does no DMA.
    unsafe { uart.write32(0, byte.into()) };
}
