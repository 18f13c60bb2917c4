//! The NVMe controllers on PCIe bus 0. No firmware has run, so the kernel places their registers.

use alloc::sync::Arc;

use busdma::Tag;
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Mmio, Ownership, Registers,
};

use crate::machine::{interrupts, map};

const COMMAND: usize = 0x04;
const STATUS: usize = 0x06;
const CLASS: usize = 0x08;
const BAR0: usize = 0x10;
const INTERRUPT_PIN: usize = 0x3d;

const NVME: u32 = 0x01_08_02;
const MEMORY_AND_BUS_MASTER: u16 = 0b110;
const INTERRUPTING: u16 = 1 << 3;

/// Each slot gets this much of the bridge's window for registers.
const SHARE: usize = 1 << 20;

pub struct Function {
    pub slot: usize,
    /// The address and size of BAR 0.
    pub bar: (usize, usize),
    configuration: Arc<Mmio>,
    tag: Tag,
    ownership: Ownership,
}

/// Finds and enables each NVMe controller.
///
/// # Safety
///
/// It is called once, and `tag` describes this bus.
pub unsafe fn nvme_controllers(tag: &Tag) -> impl Iterator<Item = Function> {
    let slots = (0..32).map(|slot| (slot, map::registers(map::ECAM + (slot << 15), 4096)));
    slots
        .filter(|(_, it)| it.read32(CLASS) >> 8 == NVME)
        .map(|(slot, configuration)| {
            let address = map::PCI_WINDOW + slot * SHARE;
            // SAFETY: a controller that has never been enabled does no DMA.
            let size = unsafe {
                configuration.write32(BAR0, u32::MAX);
                let size = (configuration.read32(BAR0) & !0xf).wrapping_neg() as usize;
                assert!(size <= SHARE, "slot {slot} wants {size} bytes of registers");
                configuration.write32(BAR0, address as u32);
                configuration.write32(BAR0 + 4, 0);
                configuration.write16(COMMAND, MEMORY_AND_BUS_MASTER);
                size
            };
            Function {
                slot,
                bar: (address, size),
                configuration: Arc::new(configuration),
                tag: tag.clone(),
                ownership: Ownership::new(),
            }
        })
}

impl Function {
    /// Whether the function is holding its interrupt line.
    pub fn is_interrupting(&self) -> bool {
        self.configuration.read16(STATUS) & INTERRUPTING != 0
    }

    fn line(&self) -> u32 {
        let pin = u32::from(self.configuration.read8(INTERRUPT_PIN));
        // The slots rotate through four lines.
        map::FIRST_PCI_LINE + (self.slot as u32 + pin + 3) % 4
    }
}

// SAFETY: the registers are this function's, and `nvme_controllers` was promised the tag.
unsafe impl Device for Function {
    fn dma_tag(&self) -> &Tag {
        &self.tag
    }

    fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        match bar {
            0 => Ok(Arc::new(map::registers(self.bar.0, self.bar.1))),
            _ => Err(DeviceError::NoRegisters(bar)),
        }
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        Ok(self.configuration.clone())
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        interrupts::attach(self.line(), handler);
        Ok(InterruptKind::Line)
    }

    fn detach_interrupt(&self) {
        interrupts::detach(self.line());
    }
}
