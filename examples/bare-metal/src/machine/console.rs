//! The serial port.

use core::fmt::{self, Write};

use super::{board, lock};

/// Prints a line, whole.
#[macro_export]
macro_rules! println {
    ($($text:tt)*) => { $crate::machine::console::line(format_args!($($text)*)) };
}

pub fn line(text: fmt::Arguments<'_>) {
    let _ = lock::masked(|| writeln!(Uart, "{text}"));
}

struct Uart;

impl Write for Uart {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(board::put_byte);
        Ok(())
    }
}
