//! The virtio 1 PCI transport, on registers that are reached through a socket.

use std::sync::Arc;

use busdma_device::{Device, Registers};
use virtio_drivers::{
    PhysAddr, Result,
    transport::{DeviceStatus, DeviceType, InterruptStatus, Transport},
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

// Where QEMU puts each structure in BAR 4. The common one is at 0.
const INTERRUPT_STATUS: usize = 0x1000;
const DEVICE_CONFIGURATION: usize = 0x2000;
const NOTIFICATIONS: usize = 0x3000;

pub(crate) struct QemuTransport(Arc<dyn Registers>, DeviceType);

impl QemuTransport {
    pub(crate) fn new(device: &dyn Device, kind: DeviceType) -> Self {
        Self(device.registers(4).unwrap(), kind)
    }

    fn set<T: Into<u64>>(&self, offset: usize, value: T) {
        use busdma_device::Width::*;
        let width = [U8, U16, U32][size_of::<T>().ilog2() as usize];
        // SAFETY: `virtio-drivers` gives the device only addresses that its `Hal` has shared.
        unsafe { self.0.write(offset, width, value.into()) }
    }
}

impl Drop for QemuTransport {
    fn drop(&mut self) {
        self.set_status(DeviceStatus::empty());
    }
}

impl Transport for QemuTransport {
    fn device_type(&self) -> DeviceType {
        self.1
    }
    fn read_device_features(&mut self) -> u64 {
        (0..2_u32)
            .map(|half| {
                (
                    self.set(0, half),
                    u64::from(self.0.read32(4)) << (32 * half),
                )
                    .1
            })
            .sum()
    }
    fn write_driver_features(&mut self, features: u64) {
        for half in 0..2_u32 {
            self.set(8, half);
            self.set(12, (features >> (32 * half)) as u32);
        }
    }
    fn max_queue_size(&mut self, queue: u16) -> u32 {
        self.set(22, queue);
        self.0.read16(24).into()
    }
    fn notify(&mut self, queue: u16) {
        self.set(NOTIFICATIONS + 4 * usize::from(queue), queue);
    }
    fn get_status(&self) -> DeviceStatus {
        DeviceStatus::from_bits_truncate(self.0.read8(20).into())
    }
    fn set_status(&mut self, status: DeviceStatus) {
        self.set(20, status.bits() as u8);
    }
    fn set_guest_page_size(&mut self, _size: u32) {}
    fn requires_legacy_layout(&self) -> bool {
        false
    }
    fn queue_set(
        &mut self,
        queue: u16,
        size: u32,
        descriptors: PhysAddr,
        driver: PhysAddr,
        device: PhysAddr,
    ) {
        self.set(22, queue);
        self.set(24, size as u16);
        for (offset, address) in [(32, descriptors), (40, driver), (48, device)] {
            self.set(offset, address as u32);
            self.set(offset + 4, (address >> 32) as u32);
        }
        self.set(28, 1_u16);
    }
    /// Over PCI a queue ends only with a reset.
    fn queue_unset(&mut self, _queue: u16) {
        self.set_status(DeviceStatus::empty());
    }
    fn queue_used(&mut self, queue: u16) -> bool {
        self.set(22, queue);
        self.0.read16(28) == 1
    }
    fn ack_interrupt(&mut self) -> InterruptStatus {
        InterruptStatus::from_bits_truncate(self.0.read8(INTERRUPT_STATUS).into())
    }
    fn read_config_generation(&self) -> u32 {
        self.0.read8(21).into()
    }
    fn read_config_space<T: FromBytes + IntoBytes>(&self, offset: usize) -> Result<T> {
        let bytes: Vec<u8> = (0..size_of::<T>())
            .map(|i| self.0.read8(DEVICE_CONFIGURATION + offset + i))
            .collect();
        Ok(T::read_from_bytes(&bytes).unwrap())
    }
    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        offset: usize,
        value: T,
    ) -> Result<()> {
        (DEVICE_CONFIGURATION + offset..)
            .zip(value.as_bytes())
            .for_each(|(at, &byte)| self.set(at, byte));
        Ok(())
    }
}
