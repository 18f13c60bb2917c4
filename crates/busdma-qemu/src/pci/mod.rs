//! PCI configuration space.

pub(crate) mod ahci;
mod bars;
mod capabilities;
mod msi;
mod msix;
pub(crate) mod virtio;

use busdma_device::{Registers, Width};

pub(crate) use self::{bars::AddressSpace, msi::Msi, msix::Msix};
use crate::{process::Process, window::Window};

/// The q35 board's own devices sit below it, and at 0x1f.
pub(crate) const FIRST_SLOT: u8 = 4;

const COMMAND: usize = 0x04;
const PORTS_MEMORY_AND_DMA: u16 = 7;
const INTERRUPT_PIN: usize = 0x3d;

/// Where the configuration spaces lie in memory, one after another.
const CONFIGURATION_SPACES: u64 = 0xb000_0000;
pub(crate) const CONFIGURATION_SIZE: usize = 4096;

/// Writes the host bridge's PCIEXBAR. Ports reach only the first 256 bytes of a device's space.
pub(crate) fn map_configuration_spaces(process: &Process) {
    let enable = format!("outl 0xcfc {:#x}", CONFIGURATION_SPACES | 1);
    process.ask(&["outl 0xcf8 0x80000060", &enable]);
}

pub(crate) fn configuration_address(device: u16) -> u64 {
    CONFIGURATION_SPACES + u64::from(device) * CONFIGURATION_SIZE as u64
}

pub(crate) fn enable(configuration: &Window) {
    configuration.set(COMMAND, Width::U16, PORTS_MEMORY_AND_DMA);
}

/// LSI's 53C810 and 53C895A run a program that lies in a BAR of their own. The chips answer such addresses
/// themselves, on any machine, but QEMU's models send them out on the bus.
pub(crate) fn decodes_itself(configuration: &Window) -> bool {
    matches!(configuration.read32(0), 0x0001_1000 | 0x0012_1000)
}

/// The board rotates each slot's pins over lines 20 to 23.
pub(crate) fn line(slot: u8, configuration: &Window) -> Option<u8> {
    let pin = configuration.read8(INTERRUPT_PIN);
    (1..=4).contains(&pin).then(|| 20 + (slot + pin - 1) % 4)
}
