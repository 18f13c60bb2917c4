//! What a PCI function says of itself.

use alloc::sync::Arc;
use core::{cell::Cell, fmt};

use pci_types::{
    BaseClass, ConfigRegionAccess, DeviceId, DeviceRevision, EndpointHeader, Interface, PciAddress,
    PciHeader, SubClass, SubsystemId, SubsystemVendorId, VendorId, capability::PciCapability,
};

use crate::{Device, DeviceError, Registers};

/// Capabilities follow the header, in the first 256 bytes.
const FIRST_CAPABILITY: u16 = 0x40;
/// More than the longest true list takes: 48 capabilities, of up to 3 reads each.
const MOST_READS: usize = 256;

/// A device's PCI identity and capabilities.
///
/// ```
/// use busdma_device::{Device, DeviceError, Pci, pci_types::capability::PciCapability};
///
/// fn message_vectors(device: &dyn Device) -> Result<Option<u16>, DeviceError> {
///     Ok(Pci::of(device)?.capabilities().find_map(|capability| match capability {
///         PciCapability::MsiX(table) => Some(table.table_size()),
///         _ => None,
///     }))
/// }
/// ```
#[derive(Clone)]
pub struct Pci(Arc<dyn Registers>);

impl Pci {
    /// Finds the device's configuration space.
    ///
    /// # Errors
    ///
    /// As for [`Device::configuration`] and [`Device::health`].
    pub fn of(device: &dyn Device) -> Result<Self, DeviceError> {
        let configuration = device.configuration()?;
        device.health().map(|()| Self(configuration))
    }

    /// Who made the chip, and which it is.
    #[doc(alias = "pci_get_vendor", alias = "pci_get_device")]
    pub fn id(&self) -> (VendorId, DeviceId) {
        header().id(self.access())
    }

    /// Who made the card, and which it is. A bridge does not say.
    #[doc(alias = "pci_get_subvendor", alias = "pci_get_subdevice")]
    pub fn subsystem(&self) -> Option<(SubsystemVendorId, SubsystemId)> {
        let (card, vendor) = self.endpoint()?.subsystem(self.access());
        Some((vendor, card))
    }

    /// Whether the function is holding its interrupt line, which tells a handler on a shared line
    /// whether the interrupt is its own. It says nothing of messages.
    pub fn is_interrupting(&self) -> bool {
        header().status(self.access()).interrupt_status()
    }

    /// The chip's revision.
    #[doc(alias = "pci_get_revid")]
    pub fn revision(&self) -> DeviceRevision {
        header().revision_and_class(self.access()).0
    }

    /// What kind of device it is, and how it is programmed.
    #[doc(alias = "pci_get_class")]
    pub fn class(&self) -> (BaseClass, SubClass, Interface) {
        let (_, base, sub, interface) = header().revision_and_class(self.access());
        (base, sub, interface)
    }

    /// An endpoint's capabilities. A list that loops, or points where none can be, ends there.
    #[doc(alias = "pci_find_cap")]
    pub fn capabilities(&self) -> impl Iterator<Item = PciCapability> {
        let list = self.endpoint().map(|it| it.capabilities(self.access()));
        let mut seen = 0_u64;
        list.into_iter().flatten().take_while(move |capability| {
            let offset = capability.address().offset;
            let before = seen;
            seen |= 1 << (offset / 4);
            let unanswered = matches!(capability, PciCapability::Unknown { id: 0xff, .. });
            offset >= FIRST_CAPABILITY && seen != before && !unanswered
        })
    }

    fn access(&self) -> Access<'_> {
        Access {
            space: &*self.0,
            reads_left: Cell::new(MOST_READS),
        }
    }

    fn endpoint(&self) -> Option<EndpointHeader> {
        EndpointHeader::from_header(header(), self.access())
    }
}

impl fmt::Debug for Pci {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (vendor, device) = self.id();
        write!(f, "Pci({vendor:04x}:{device:04x})")
    }
}

fn header() -> PciHeader {
    PciHeader::new(PciAddress::default())
}

/// Configuration space, to read only.
///
/// It gives zeros once its reads are spent, because `pci_types` would follow a loop of null capabilities
/// for ever, without yielding one.
struct Access<'a> {
    space: &'a dyn Registers,
    reads_left: Cell<usize>,
}

impl ConfigRegionAccess for Access<'_> {
    unsafe fn read(&self, _: PciAddress, offset: u16) -> u32 {
        let Some(left) = self.reads_left.get().checked_sub(1) else {
            return 0;
        };
        self.reads_left.set(left);
        // The low two bits of a capability's pointer are reserved, and `pci_types` leaves them in.
        self.space.read32(usize::from(offset & !3))
    }

    unsafe fn write(&self, _: PciAddress, _: u16, _: u32) {}
}
