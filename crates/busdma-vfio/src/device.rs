//! An open PCI function.

use std::{fs::File, path::Path, sync::Arc};

use busdma::{Bus, Tag};
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Ownership, Pci, PciInterrupt, Registers,
    pci_types::capability::PciCapability,
};
use kthread::Kernel;
use vfio_bindings::bindings::vfio::VFIO_PCI_CONFIG_REGION_INDEX;

use crate::{
    Error, PciAddress, Registered,
    container::Container,
    decoding::{COMMAND, Configuration},
    error::cannot,
    group::Group,
    interrupt::Interrupts,
    ioctl::Request,
    platform::Process,
    region::Region,
};

const BARS: u8 = 6;
const IO_AND_MEMORY: u16 = 0b11;
const BUS_MASTER: u16 = 0b100;
const RESERVED_COMMANDS: u16 = 0xf800;

/// How to open a [`PciDevice`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    kernel: Option<Kernel>,
    interrupt: Option<InterruptKind>,
}

impl OpenOptions {
    /// Threads on [`Kernel::global`], and the first of MSI-X, MSI and INTx that the device has.
    pub fn new() -> Self {
        Self::default()
    }

    /// The kernel whose threads run the interrupt handlers and deferred callbacks.
    pub fn kernel(mut self, kernel: &Kernel) -> Self {
        self.kernel = Some(kernel.clone());
        self
    }

    /// Uses only this kind of interrupt. A device without it can only be polled.
    pub fn interrupt(mut self, kind: InterruptKind) -> Self {
        self.interrupt = Some(kind);
        self
    }

    /// Takes the device, with nothing mapped for it, and lets it do DMA. The kernel resets it if it can.
    ///
    /// # Errors
    ///
    /// The first step of the machine's set-up that is missing, with its remedy.
    pub fn open(&self, address: PciAddress) -> Result<PciDevice, Error> {
        let kernel = self.kernel.as_ref().unwrap_or_else(|| Kernel::global());
        let (group, file, container) = open_files(Path::new("/"), address)?;
        let configuration = Region::open(&file, VFIO_PCI_CONFIG_REGION_INDEX)
            .map_err(cannot("find configuration space"))?;
        let interrupts = Interrupts::open(&file, self.interrupt, kernel)
            .map_err(cannot("turn on the interrupt"))?;
        let bus = Bus::builder(Process::new()).iommu(container.clone(), container.usable());
        let tag = bus.callback_thread(kernel).build()?;
        let command = configuration.read16(COMMAND) | IO_AND_MEMORY | BUS_MASTER;
        // SAFETY: nothing is mapped, so the device reaches no memory.
        unsafe { configuration.write16(COMMAND, command) };
        let device = PciDevice {
            address,
            ownership: Ownership::new(),
            interrupts,
            configuration: Arc::new(Configuration::new(configuration)),
            file,
            _group: group,
            container,
            tag,
        };
        for capability in Pci::of(&device).iter().flat_map(Pci::capabilities) {
            if let PciCapability::PowerManagement(at) = capability {
                _ = device.configuration.power.set(usize::from(at.offset) + 4);
            }
        }
        Ok(device)
    }
}

/// `root` holds `sys` and `dev`.
fn open_files(root: &Path, address: PciAddress) -> Result<(Group, Arc<File>, Container), Error> {
    let (group, container) = Group::open(root, address)?;
    let file = Arc::new(group.open_device(address)?);
    let container = Container::new(container, &file)?;
    Ok((group, file, container))
}

/// A PCI function that is bound to `vfio-pci`, in an IOMMU domain of its own.
///
/// Dropping it stops the device's DMA and resets it. Once its registers have been dropped too, nothing
/// is pinned for it any more, and it can be opened again.
#[derive(Debug)]
pub struct PciDevice {
    address: PciAddress,
    ownership: Ownership,
    interrupts: Interrupts,
    configuration: Arc<Configuration>,
    file: Arc<File>,
    _group: Group,
    container: Container,
    /// Last, so that the bounce pool outlives the device's access to it.
    tag: Tag,
}

impl PciDevice {
    /// Opens the device with the default [`OpenOptions`].
    ///
    /// # Errors
    ///
    /// As for [`OpenOptions::open`].
    pub fn open(address: PciAddress) -> Result<Self, Error> {
        OpenOptions::new().open(address)
    }

    /// Where the device is.
    pub fn address(&self) -> PciAddress {
        self.address
    }

    /// Allocates `len` zero bytes at a page edge, and keeps them mapped for this device. 2 MiB or more
    /// are in huge pages where there are any.
    ///
    /// # Errors
    ///
    /// [`Error::Dma`] if `len` is 0, or memory or one of the kernel's limits has run out.
    pub fn register(&self, len: usize) -> Result<Registered, Error> {
        self.register_within(len, u64::BITS)
    }

    /// Like [`register`](Self::register), for a device with only `address_bits` of bus address.
    ///
    /// # Errors
    ///
    /// As for `register`, or if those addresses have run out.
    pub fn register_within(&self, len: usize, address_bits: u32) -> Result<Registered, Error> {
        Ok(Registered::new(
            &self.container,
            &self.tag,
            len,
            address_bits,
        )?)
    }
}

// SAFETY: the tag maps into the container of the device's group, and the regions are the device's.
unsafe impl Device for PciDevice {
    fn dma_tag(&self) -> &Tag {
        &self.tag
    }

    fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        let region = (bar < BARS)
            .then(|| Region::open(&self.file, bar.into()))
            .transpose();
        match region
            .map_err(|error| DeviceError::Failed(format!("cannot find BAR {bar}: {error}")))?
        {
            Some(region) if region.size() != 0 => Ok(self.configuration.open_bar(region)),
            _ => Err(DeviceError::NoRegisters(bar)),
        }
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        Ok(self.configuration.clone())
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        self.attach_vector(0, handler)
    }

    fn detach_interrupt(&self) {
        self.detach_vector(0);
    }

    fn enable_vectors(&self, wanted: u16) -> Result<u16, DeviceError> {
        self.interrupts.enable(wanted).map_err(|error| {
            DeviceError::Failed(format!("cannot turn on {wanted} vectors: {error}"))
        })
    }

    fn select_interrupts(&self, mechanism: PciInterrupt, wanted: u16) -> Result<u16, DeviceError> {
        let selected = self.interrupts.select(mechanism, wanted);
        selected
            .map_err(|error| DeviceError::Failed(format!("cannot turn on {mechanism:?}: {error}")))
    }

    fn attach_vector(
        &self,
        vector: u16,
        handler: InterruptHandler,
    ) -> Result<InterruptKind, DeviceError> {
        self.interrupts.attach(vector, handler)
    }

    fn detach_vector(&self, vector: u16) {
        self.interrupts.detach(vector);
    }

    fn health(&self) -> Result<(), DeviceError> {
        // The kernel makes up the vendor ID and some of this register. These bits are the device's, and
        // are zero while it answers.
        match self.configuration.read16(COMMAND) & RESERVED_COMMANDS {
            RESERVED_COMMANDS => Err(DeviceError::Failed(format!(
                "{} no longer answers on the bus",
                self.address
            ))),
            _ => Ok(()),
        }
    }
}

impl Drop for PciDevice {
    fn drop(&mut self) {
        self.interrupts.detach_all();
        let command = self.configuration.read16(COMMAND) & !BUS_MASTER;
        // SAFETY: both only stop DMA. Not every device can be reset.
        unsafe {
            self.configuration.write16(COMMAND, command);
            _ = Request::Reset.with_value(&self.file, 0);
        }
    }
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use std::{
        fs,
        os::{fd::IntoRawFd, unix::fs::symlink},
        ptr,
    };

    use busdma::BusAddr;
    use vfio_bindings::bindings::vfio::VFIO_GROUP_FLAGS_VIABLE;

    use super::*;
    use crate::ioctl::STAND_IN;

    /// As iommufd's container does, it offers every address until the device has been opened.
    fn iommufd() -> impl FnMut(Request, usize) -> i32 {
        let mut last = u32::MAX;
        move |request, argument| {
            // Pages of 4 KiB, and one range.
            let info = [56, 3, 0x1000, 0, 24, 0, 0x1_0001, 0, 1, 0, 0, 0, last, 0];
            let answer = match request {
                Request::GroupStatus => &[8, VFIO_GROUP_FLAGS_VIABLE][..],
                Request::IommuInfo => &info,
                Request::DeviceFd => {
                    last = 0xfedf_ffff;
                    return tempfile::tempfile().unwrap().into_raw_fd();
                }
                _ => return 0,
            };
            let to = ptr::with_exposed_provenance_mut::<u8>(argument);
            // SAFETY: both of these arguments start with their own size.
            unsafe {
                let room = to.cast::<u32>().read_unaligned() as usize;
                to.copy_from(answer.as_ptr().cast(), room.min(size_of_val(answer)));
            }
            0
        }
    }

    #[test]
    fn addresses_that_are_reserved_as_the_device_is_opened_are_not_used() {
        let root = tempfile::tempdir().unwrap();
        let device = root.path().join("sys/bus/pci/devices/0000:03:00.0");
        let nodes = root.path().join("dev/vfio");
        fs::create_dir_all(&device).unwrap();
        symlink("groups/7", device.join("iommu_group")).unwrap();
        symlink("drivers/vfio-pci", device.join("driver")).unwrap();
        fs::create_dir_all(&nodes).unwrap();
        fs::write(nodes.join("7"), "").unwrap();
        fs::write(nodes.join("vfio"), "").unwrap();
        STAND_IN.set(Some(Box::new(iommufd())));
        let (_, _, container) = open_files(root.path(), "03:00.0".parse().unwrap()).unwrap();
        assert_eq!(container.usable(), [BusAddr(0)..=BusAddr(0xfedf_ffff)]);
    }
}
