//! The PL011 serial port.

use core::fmt::{self, Write};

use busdma_device::Registers;

use super::{cpu, memory};

const BASE: usize = 0x0900_0000;
const DATA: usize = 0;
const FLAGS: usize = 0x18;
const FULL: u32 = 1 << 5;

/// Prints a line, whole.
#[macro_export]
macro_rules! println {
    ($($text:tt)*) => { $crate::machine::console::line(format_args!($($text)*)) };
}

pub fn line(text: fmt::Arguments<'_>) {
    let _ = cpu::masked(|| writeln!(Uart, "{text}"));
}

struct Uart;

impl Write for Uart {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let uart = memory::registers(BASE, 0x1000);
        for byte in text.bytes() {
            while uart.read32(FLAGS) & FULL != 0 {}
            // SAFETY: it does no DMA.
            unsafe { uart.write32(DATA, byte.into()) };
        }
        Ok(())
    }
}
