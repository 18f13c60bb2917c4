//! What firmware would do for each device.

use std::{ops::RangeInclusive, sync::Arc};

use busdma_device::{Device, Ownership, Registers};
use busdma_sim::{Machine, external::Vectors};

use crate::{
    device::QemuDevice,
    interrupts::Source,
    iommu::Iommu,
    mailbox::Mailbox,
    pci::{self, AddressSpace, Msi, Msix, ahci, virtio},
    process::Process,
    ram::OwnMemory,
    window::{Space, Window},
};

/// The LPC bridge, which stands for the devices behind it.
const ISA_BRIDGE: u16 = 0x1f << 3;

/// Where a device is.
#[derive(Clone, Debug)]
pub(crate) enum Place {
    Pci {
        slot: u8,
        virtio: virtio::Mode,
    },
    Isa {
        ports: Vec<RangeInclusive<u16>>,
        line: Option<u8>,
    },
}

impl Place {
    pub(crate) fn bypasses_iommu(&self) -> bool {
        matches!(
            self,
            Self::Isa { .. }
                | Self::Pci {
                    virtio: virtio::Mode::Bypassing,
                    ..
                }
        )
    }
}

pub(crate) struct Board<'a> {
    pub(crate) machine: &'a Machine,
    pub(crate) process: &'a Arc<Process>,
    pub(crate) memory: &'a Arc<OwnMemory>,
    pub(crate) iommu: &'a Iommu,
}

impl Board<'_> {
    /// Makes the devices ready for their drivers.
    pub(crate) fn set_up(&self, places: &[Place]) -> Vec<Arc<dyn Device>> {
        pci::map_configuration_spaces(self.process);
        let mut addresses = AddressSpace::new();
        let devices = places.iter().map(|place| match place {
            Place::Pci { slot, virtio } => self.pci_device(*slot, *virtio, &mut addresses),
            Place::Isa { ports, line } => self.isa_device(ports, *line),
        });
        devices.map(|device| Arc::new(device) as _).collect()
    }

    fn pci_device(&self, slot: u8, mode: virtio::Mode, addresses: &mut AddressSpace) -> QemuDevice {
        let device = u16::from(slot) << 3;
        let space = Space::Memory(pci::configuration_address(device));
        let configuration = self.window(device, space, pci::CONFIGURATION_SIZE);
        let bars = addresses.assign(&configuration);
        pci::enable(&configuration);
        // Devices may reach each other's registers, where bus addresses are physical ones.
        let is_physical = !matches!(self.machine.spec().name(), "offset" | "iommu");
        if is_physical || pci::decodes_itself(&configuration) {
            for bar in bars.iter().flatten() {
                if let Space::Memory(base) = bar.space {
                    self.iommu
                        .open_unwatched(base..base + bar.size as u64, base);
                }
            }
        }
        let messages = (Msi::find(&configuration), Msix::find(&configuration, &bars));
        let line = pci::line(slot, &configuration);
        let ahci = (bars[ahci::BAR].clone().zip(self.iommu.trace.clone()))
            .filter(|_| ahci::is_ahci(&configuration));
        let (configuration, mut bars) = virtio::present(mode, configuration, bars);
        if let Some((window, trace)) = ahci {
            bars[ahci::BAR] = Some(Arc::new(ahci::Ahci { window, trace }));
        }
        self.device(Some(configuration), bars.into(), line, messages)
    }

    fn isa_device(&self, ports: &[RangeInclusive<u16>], line: Option<u8>) -> QemuDevice {
        let block = |ports: &RangeInclusive<u16>| {
            let window = self.window(
                ISA_BRIDGE,
                Space::Ports((*ports.start()).into()),
                ports.len(),
            );
            Some(Arc::new(window) as Arc<dyn Registers>)
        };
        self.device(None, ports.iter().map(block).collect(), line, (None, None))
    }

    fn window(&self, device: u16, space: Space, size: usize) -> Window {
        Window {
            process: self.process.clone(),
            dma: self.machine.dma(),
            device,
            space,
            size,
        }
    }

    fn device(
        &self,
        configuration: Option<Arc<dyn Registers>>,
        bars: Vec<Option<Arc<dyn Registers>>>,
        line: Option<u8>,
        (msi, msix): (Option<Msi>, Option<Msix>),
    ) -> QemuDevice {
        let vectors = msix.as_ref().map(Msix::vectors).or(msi.as_ref().map(|_| 1));
        let source = Arc::new(Source {
            vectors: Vectors::new(vectors.unwrap_or(1)),
            line,
            mailbox: vectors.map(|vectors| Mailbox::new(self.memory, self.iommu, vectors)),
        });
        self.process.interrupts.add(source.clone());
        QemuDevice {
            tag: self.machine.tag().clone(),
            ownership: Ownership::new(),
            process: self.process.clone(),
            configuration,
            bars,
            source,
            msi,
            msix,
        }
    }
}
