//! What firmware would do for each device, and its registers over the socket.

use std::{ops::Range, sync::Arc};

use busdma::Tag;
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Ownership, Registers, Width,
};
use busdma_sim::{Dma, Machine};

use crate::process::Process;

/// The q35 board's own devices sit below it, and at 0x1f.
pub(crate) const FIRST_SLOT: u8 = 4;
/// It ends at the interrupt controller.
const MEMORY_WINDOW: Range<u64> = 0xc000_0000..0xfec0_0000;
const PORT_WINDOW: Range<u64> = 0xc000..0x1_0000;

#[derive(Clone, Copy)]
enum Space {
    Memory(u64),
    Ports(u64),
    Configuration(u8),
}

struct Window {
    process: Arc<Process>,
    dma: Dma,
    space: Space,
    size: usize,
}

impl Window {
    fn access(&self, offset: usize, width: Width, value: Option<u64>) -> u64 {
        if !width.fits(offset, self.size)
            || (width == Width::U64 && !matches!(self.space, Space::Memory(_)))
        {
            return width.all_ones();
        }
        let (suffix, offset) = (
            ["b", "w", "l", "q"][width.bytes().ilog2() as usize],
            offset as u64,
        );
        let command = |[read, write]: [&str; 2], address: u64| match value {
            Some(value) => format!(
                "{write}{suffix} {address:#x} {:#x}",
                value & width.all_ones()
            ),
            None => format!("{read}{suffix} {address:#x}"),
        };
        let answer = match self.space {
            Space::Memory(base) => self
                .process
                .ask(&[&command(["read", "write"], base + offset)]),
            Space::Ports(base) => self.process.ask(&[&command(["in", "out"], base + offset)]),
            Space::Configuration(slot) => {
                let select = format!(
                    "outl 0xcf8 {:#x}",
                    1 << 31 | u64::from(slot) << 11 | offset & !3
                );
                self.process
                    .ask(&[&select, &command(["in", "out"], 0xcfc + offset % 4)])
            }
        };
        answer & width.all_ones()
    }
}

impl Registers for Window {
    fn size(&self) -> usize {
        self.size
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.access(offset, width, None)
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        self.dma.before_register_write();
        self.access(offset, width, Some(value));
    }
}

struct PciDevice {
    tag: Tag,
    ownership: Ownership,
    slot: u8,
    configuration: Arc<Window>,
    bars: [Option<Arc<Window>>; 6],
}

/// Gives each device's BARs their addresses, where they fit, and lets it do DMA.
pub(crate) fn set_up(process: &Arc<Process>, count: u8, machine: &Machine) -> Vec<Arc<dyn Device>> {
    let window = |space, size| {
        Arc::new(Window {
            process: process.clone(),
            dma: machine.dma(),
            space,
            size,
        })
    };
    let (mut memory, mut ports) = (MEMORY_WINDOW, PORT_WINDOW);
    let devices = (0..count).map(|index| {
        let slot = FIRST_SLOT + index;
        let configuration = window(Space::Configuration(slot), 256);
        let set = |offset, value| configuration.access(offset, Width::U32, Some(value));
        let mut is_upper_half = false;
        let bars = std::array::from_fn(|bar| {
            if std::mem::take(&mut is_upper_half) {
                return None;
            }
            let register = 0x10 + 4 * bar;
            set(register, u32::MAX.into());
            let bits = configuration.read32(register);
            let is_ports = bits & 1 != 0;
            is_upper_half = bits & 7 == 4;
            let size =
                1_u32.checked_shl((bits & if is_ports { !3 } else { !15 }).trailing_zeros())?;
            let free = if is_ports { &mut ports } else { &mut memory };
            let base = free.start.next_multiple_of(size.into());
            // QEMU leaves a BAR of all ones unmapped.
            free.start = Some(base + u64::from(size)).filter(|&end| end <= free.end)?;
            set(register, base);
            Some(window(
                if is_ports {
                    Space::Ports(base)
                } else {
                    Space::Memory(base)
                },
                size as usize,
            ))
        });
        // Ports, memory and bus mastering.
        configuration.access(4, Width::U16, Some(7));
        Arc::new(PciDevice {
            tag: machine.tag().clone(),
            ownership: Ownership::new(),
            slot,
            configuration,
            bars,
        }) as Arc<dyn Device>
    });
    devices.collect()
}

// SAFETY: QEMU's RAM is the device side of the machine that the tag belongs to.
unsafe impl Device for PciDevice {
    fn dma_tag(&self) -> &Tag {
        &self.tag
    }

    fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        let window = self.bars.get(usize::from(bar)).cloned().flatten();
        Ok(window.ok_or(DeviceError::NoRegisters(bar))?)
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        Ok(self.configuration.clone())
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        let pin @ 1..=4 = self.configuration.read8(0x3d) else {
            self.health()?;
            return Err(DeviceError::Unsupported("interrupt pin"));
        };
        // The board rotates each slot's pins over lines 20 to 23.
        let line = 20 + (self.slot + pin - 1) % 4;
        let interrupts = &self.configuration.process.interrupts;
        interrupts.attach(self.slot, line, handler);
        Ok(InterruptKind::Line)
    }

    fn detach_interrupt(&self) {
        self.configuration.process.interrupts.detach(self.slot);
    }

    fn health(&self) -> Result<(), DeviceError> {
        self.configuration.process.health()
    }
}

impl Drop for PciDevice {
    fn drop(&mut self) {
        self.detach_interrupt();
    }
}
