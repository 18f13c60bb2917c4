//! QEMU's PCI devices, and what firmware would do for them.

mod bars;
mod capabilities;
mod device;
mod msix;
pub(crate) mod virtio;

use std::sync::Arc;

use busdma_device::{Device, Ownership, Registers, Width};
use busdma_sim::{Machine, external::Vectors};

use self::{bars::AddressSpace, device::PciDevice, msix::Msix};
use crate::{
    interrupts::Source,
    iommu::Iommu,
    mailbox::Mailbox,
    process::Process,
    ram::OwnMemory,
    window::{Space, Window},
};

/// The q35 board's own devices sit below it, and at 0x1f.
pub(crate) const FIRST_SLOT: u8 = 4;

const COMMAND: usize = 0x04;
const PORTS_MEMORY_AND_DMA: u16 = 7;
const INTERRUPT_PIN: usize = 0x3d;

pub(crate) struct Board<'a> {
    pub(crate) machine: &'a Machine,
    pub(crate) process: &'a Arc<Process>,
    pub(crate) memory: &'a Arc<OwnMemory>,
    pub(crate) iommu: &'a Iommu,
}

impl Board<'_> {
    /// Makes the devices in the first `count` slots ready for their drivers.
    pub(crate) fn set_up(&self, count: u8) -> Vec<Arc<dyn Device>> {
        let mut addresses = AddressSpace::new();
        let devices = (0..count).map(|index| self.device(FIRST_SLOT + index, &mut addresses));
        devices.collect()
    }

    fn device(&self, slot: u8, addresses: &mut AddressSpace) -> Arc<dyn Device> {
        let configuration = Window {
            process: self.process.clone(),
            dma: self.machine.dma(),
            device: u16::from(slot) << 3,
            space: Space::Configuration,
            size: 256,
        };
        let bars = addresses.assign(&configuration);
        configuration.set(COMMAND, Width::U16, PORTS_MEMORY_AND_DMA);
        // Devices may reach each other's registers, where bus addresses are physical ones.
        if !matches!(self.machine.spec().name(), "offset" | "iommu") {
            for bar in bars.iter().flatten() {
                if let Space::Memory(base) = bar.space {
                    self.iommu
                        .open_unwatched(base..base + bar.size as u64, base);
                }
            }
        }

        let msix = Msix::find(&configuration, &bars);
        let vectors = msix.as_ref().map(Msix::vectors);
        let pin = configuration.read8(INTERRUPT_PIN);
        let source = Arc::new(Source {
            vectors: Vectors::new(vectors.unwrap_or(1)),
            // The board rotates each slot's pins over lines 20 to 23.
            line: (1..=4).contains(&pin).then(|| 20 + (slot + pin - 1) % 4),
            mailbox: vectors.map(|vectors| Mailbox::new(self.memory, self.iommu, vectors)),
        });
        self.process.interrupts.add(source.clone());
        Arc::new(PciDevice {
            tag: self.machine.tag().clone(),
            ownership: Ownership::new(),
            bars: virtio::registers(&configuration, bars),
            configuration: Arc::new(configuration),
            source,
            msix,
        })
    }
}
