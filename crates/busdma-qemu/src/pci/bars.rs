//! Giving BARs their addresses.

use std::{array, mem, ops::Range};

use busdma_device::{Registers, Width};

use crate::window::{Space, Window};

pub(crate) type Bars<T> = [Option<T>; 6];

/// What is still free.
pub(crate) struct AddressSpace {
    memory: Range<u64>,
    ports: Range<u64>,
}

impl AddressSpace {
    pub(crate) fn new() -> Self {
        Self {
            // It ends at the interrupt controller.
            memory: 0xc000_0000..0xfec0_0000,
            ports: 0xc000..0x1_0000,
        }
    }

    /// Places those of a device's BARs that fit.
    pub(crate) fn assign(&mut self, configuration: &Window) -> Bars<Window> {
        let mut is_upper_half = false;
        array::from_fn(|bar| {
            if mem::take(&mut is_upper_half) {
                return None;
            }
            let register = 0x10 + 4 * bar;
            configuration.set(register, Width::U32, u32::MAX);
            let bits = configuration.read32(register);
            is_upper_half = bits & 7 == 4;
            let (free, flags, space): (_, _, fn(_) -> _) = match bits & 1 {
                0 => (&mut self.memory, 15, Space::Memory),
                _ => (&mut self.ports, 3, Space::Ports),
            };
            let size = 1_u32.checked_shl((bits & !flags).trailing_zeros())?;
            let base = free.start.next_multiple_of(size.into());
            // QEMU leaves a BAR of all ones unmapped.
            free.start = Some(base + u64::from(size)).filter(|&end| end <= free.end)?;
            configuration.set(register, Width::U32, base);
            Some(Window {
                space: space(base),
                size: size as usize,
                ..configuration.clone()
            })
        })
    }
}
