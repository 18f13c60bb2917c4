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
        header().id(Access(&*self.0))
    }

    /// Who made the card, and which it is. A bridge does not say.
    #[doc(alias = "pci_get_subvendor", alias = "pci_get_subdevice")]
    pub fn subsystem(&self) -> Option<(SubsystemVendorId, SubsystemId)> {
        let (card, vendor) = self.endpoint()?.subsystem(Access(&*self.0));
        Some((vendor, card))
    }

    /// The chip's revision.
    #[doc(alias = "pci_get_revid")]
    pub fn revision(&self) -> DeviceRevision {
        header().revision_and_class(Access(&*self.0)).0
    }

    /// What kind of device it is, and how it is programmed.
    #[doc(alias = "pci_get_class")]
    pub fn class(&self) -> (BaseClass, SubClass, Interface) {
        let (_, base, sub, interface) = header().revision_and_class(Access(&*self.0));
        (base, sub, interface)
    }

    /// An endpoint's capabilities. A list that loops, or points where none can be, ends there.
    #[doc(alias = "pci_find_cap")]
    pub fn capabilities(&self) -> impl Iterator<Item = PciCapability> {
        let access = Rationed(Access(&*self.0), Cell::new(MOST_READS));
        let list = self.endpoint().map(|header| header.capabilities(access));
        let mut seen = 0_u64;
        list.into_iter().flatten().take_while(move |capability| {
            let offset = capability.address().offset;
            let before = seen;
            seen |= 1 << (offset / 4);
            let unanswered = matches!(capability, PciCapability::Unknown { id: 0xff, .. });
            offset >= FIRST_CAPABILITY && seen != before && !unanswered
        })
    }

    /// For the rest of `pci_types`. It reaches this function, whatever address it is given.
    ///
    /// # Safety
    ///
    /// `pci_types` writes through it from safe functions, which can move a BAR or aim a message at any
    /// memory. The caller answers for those writes, as for [`Registers::write`].
    pub unsafe fn access(&self) -> impl ConfigRegionAccess + Copy {
        Access(&*self.0)
    }

    fn endpoint(&self) -> Option<EndpointHeader> {
        EndpointHeader::from_header(header(), Access(&*self.0))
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

#[derive(Clone, Copy)]
struct Access<'a>(&'a dyn Registers);

/// The low two bits of a capability's pointer are reserved, and `pci_types` leaves them in.
impl ConfigRegionAccess for Access<'_> {
    unsafe fn read(&self, _: PciAddress, offset: u16) -> u32 {
        self.0.read32(usize::from(offset & !3))
    }

    unsafe fn write(&self, _: PciAddress, offset: u16, value: u32) {
        // SAFETY: only the caller of `Pci::access` writes, and answers for it.
        unsafe { self.0.write32(usize::from(offset & !3), value) }
    }
}

/// Reads zeros once its ration is spent, because `pci_types` would follow a loop of null capabilities
/// for ever, without yielding one.
struct Rationed<'a>(Access<'a>, Cell<usize>);

impl ConfigRegionAccess for Rationed<'_> {
    unsafe fn read(&self, address: PciAddress, offset: u16) -> u32 {
        match self.1.replace(self.1.get().saturating_sub(1)) {
            0 => 0,
            // SAFETY: the caller's promise.
            _ => unsafe { self.0.read(address, offset) },
        }
    }

    unsafe fn write(&self, _: PciAddress, _: u16, _: u32) {}
}
