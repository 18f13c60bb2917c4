//! QEMU's RISC-V `virt` board, under OpenSBI.

pub mod cpu;
pub mod map;
pub mod plic;

use busdma_device::Registers;
pub use plic as controller;

core::arch::global_asm!(include_str!("entry.s"), table = sym map::TABLE, fault = sym fault);

extern "C" fn fault(cause: usize) -> ! {
    panic!("exception {cause:#x} at {:#x}", cpu::read!("sepc"))
}

/// Sends a byte through the 16550 serial port.
pub fn put_byte(byte: u8) {
    const LINE_STATUS: usize = 5;
    const HAS_ROOM: u8 = 1 << 5;
    let uart = map::registers(0x1000_0000, 8);
    while uart.read8(LINE_STATUS) & HAS_ROOM == 0 {}
    // SAFETY: it does no DMA.
    unsafe { uart.write8(0, byte) };
}
