//! The crate's own PCI transport, on a [`Device`].

use alloc::{sync::Arc, vec::Vec};
use core::ptr::NonNull;

use busdma::Bus;
use busdma_device::{Device, DeviceError, Registers};
use virtio_drivers::{
    PhysAddr,
    transport::pci::{
        PciTransport, VirtioPciError,
        bus::{ConfigurationAccess, DeviceFunction, PciRoot},
    },
};

use super::{Slot, TagHal};
use crate::common::Locked;

/// Why a device gives no transport.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    /// It has no configuration space, or no pointer to its registers.
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// `virtio-drivers` does not accept it.
    #[error(transparent)]
    Virtio(#[from] VirtioPciError),
}

/// The BARs of each transport so far, newest first. It is searched outside the lock, so it only grows.
pub(super) struct Bars(Locked<Option<Arc<Link>>>);

struct Link(Vec<Bar>, Option<Arc<Link>>);

impl Bars {
    pub(super) fn new(bus: &Bus) -> Self {
        Self(Locked::new(bus, None))
    }

    fn add(&self, bars: Vec<Bar>) {
        let mut link = Arc::new(Link(bars, None));
        self.0.with(|first| {
            Arc::get_mut(&mut link).expect("it is new").1 = first.take();
            *first = Some(link);
        });
    }

    pub(super) fn map(&self, address: PhysAddr, size: usize) -> Option<NonNull<u8>> {
        let first = self.0.with(|first| first.clone());
        let links = core::iter::successors(first.as_deref(), |link| link.1.as_deref());
        (links.flat_map(|link| &link.0)).find_map(|bar| bar.map(address, size))
    }
}

/// A memory BAR, at the address that configuration space gives.
struct Bar {
    address: PhysAddr,
    registers: Arc<dyn Registers>,
}

impl Bar {
    /// Those that have a pointer, of which there is at least one.
    fn all(device: &dyn Device, space: &dyn Registers) -> Result<Vec<Self>, DeviceError> {
        let (mut bars, mut refusal) = (Vec::new(), DeviceError::NoRegisters(0));
        for index in 0..6 {
            let at = 0x10 + 4 * usize::from(index);
            let (low, Ok(registers)) = (space.read32(at), device.registers(index)) else {
                continue;
            };
            let high = if low & 7 == 4 {
                space.read32(at + 4)
            } else {
                0
            };
            let address = u64::from(high) << 32 | u64::from(low & !15);
            match registers.pointer() {
                Ok(_) => bars.push(Self { address, registers }),
                Err(error) => refusal = error,
            }
        }
        if bars.is_empty() {
            Err(refusal)
        } else {
            Ok(bars)
        }
    }

    fn map(&self, address: PhysAddr, size: usize) -> Option<NonNull<u8>> {
        let offset = usize::try_from(address.checked_sub(self.address)?).ok()?;
        let start = self.registers.pointer().ok()?.as_ptr();
        NonNull::new(start.wrapping_add(offset)).filter(|_| {
            (self.registers.size().checked_sub(offset)).is_some_and(|room| size <= room)
        })
    }
}

/// A bus on which every function is this one.
struct Only(Arc<dyn Registers>);

impl ConfigurationAccess for Only {
    fn read_word(&self, _: DeviceFunction, offset: u8) -> u32 {
        self.0.read32(offset.into())
    }

    fn write_word(&mut self, _: DeviceFunction, offset: u8, data: u32) {
        // SAFETY: the transport only sizes BARs, and puts them back.
        unsafe { self.0.write32(offset.into(), data) }
    }

    unsafe fn unsafe_clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Slot> TagHal<S> {
    /// The transport for a driver of `device`. The adapter keeps the registers mapped until it is
    /// uninstalled.
    ///
    /// # Errors
    ///
    /// If the device is no virtio 1 device on PCI, or its registers have no pointer.
    ///
    /// # Panics
    ///
    /// If the adapter has not been installed.
    ///
    /// # Safety
    ///
    /// The adapter is installed on the device's tag, or on a child of it. The device has no other driver
    /// for as long as the transport lives, and the transport is dropped before the adapter is uninstalled.
    pub unsafe fn pci_transport(device: &dyn Device) -> Result<PciTransport, TransportError> {
        let space = device.configuration()?;
        S::adapter().state().bars.add(Bar::all(device, &*space)?);
        let function = DeviceFunction {
            bus: 0,
            device: 0,
            function: 0,
        };
        Ok(PciTransport::new::<Self, _>(
            &mut PciRoot::new(Only(space)),
            function,
        )?)
    }
}
