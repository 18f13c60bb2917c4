//! PCI configuration space.

mod bars;
mod capabilities;
mod msix;
pub(crate) mod virtio;

use busdma_device::{Registers, Width};

pub(crate) use self::{bars::AddressSpace, msix::Msix};
use crate::window::Window;

/// The q35 board's own devices sit below it, and at 0x1f.
pub(crate) const FIRST_SLOT: u8 = 4;

const COMMAND: usize = 0x04;
const PORTS_MEMORY_AND_DMA: u16 = 7;
const INTERRUPT_PIN: usize = 0x3d;

pub(crate) fn enable(configuration: &Window) {
    configuration.set(COMMAND, Width::U16, PORTS_MEMORY_AND_DMA);
}

/// The board rotates each slot's pins over lines 20 to 23.
pub(crate) fn line(slot: u8, configuration: &Window) -> Option<u8> {
    let pin = configuration.read8(INTERRUPT_PIN);
    (1..=4).contains(&pin).then(|| 20 + (slot + pin - 1) % 4)
}
