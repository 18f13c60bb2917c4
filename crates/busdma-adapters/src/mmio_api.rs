//! The `MmioOp` of `mmio-api` 0.3, through which drivers on `dma-api` find their registers.

use alloc::{sync::Arc, vec::Vec};
use core::fmt;

use busdma_device::{Device, DeviceError, Registers};
use mmio_api::{MapError, MmioAddr, MmioOp, MmioRaw};
use spin::Mutex;

/// An entry for each [`Bar`] and for each mapping of one, by the address of its registers.
static IN_USE: Mutex<Vec<(usize, Arc<dyn Registers>)>> = Mutex::new(Vec::new());

/// Registers that a driver may map with [`Bars`]. Its mapping keeps them, so this need only outlive the call.
pub struct Bar {
    address: usize,
    size: usize,
}

impl Bar {
    /// A block of a device's registers.
    ///
    /// # Errors
    ///
    /// If there is no such block, or it has no [pointer](Registers::pointer).
    ///
    /// # Safety
    ///
    /// `mmio-api` lets safe code write what it maps. So only the device's one driver is given the
    /// [`address`](Self::address), together with DMA on the device's tag.
    pub unsafe fn new(device: &dyn Device, bar: u8) -> Result<Self, DeviceError> {
        let registers = device.registers(bar)?;
        let (address, size) = (registers.pointer()?.addr().get(), registers.size());
        let mut in_use = IN_USE.lock();
        // Two drivers that each did this for themselves would race.
        mmio_api::init(&Bars);
        in_use.push((address, registers));
        Ok(Self { address, size })
    }

    /// What the driver takes for the BAR's address. It is not the one in configuration space, which
    /// the devices of two machines may share.
    pub fn address(&self) -> MmioAddr {
        self.address.into()
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.size
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        release(self.address);
    }
}

impl fmt::Debug for Bar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Bar({} bytes at {:#x})", self.size, self.address)
    }
}

fn holds((start, registers): &(usize, Arc<dyn Registers>), address: usize) -> bool {
    address.wrapping_sub(*start) < registers.size()
}

fn release(address: usize) {
    let mut in_use = IN_USE.lock();
    let index = in_use.iter().position(|it| holds(it, address));
    let entry = index.map(|index| in_use.swap_remove(index));
    // The registers' end may take long.
    drop(in_use);
    drop(entry);
}

/// Maps any [`Bar`], and nothing else. `mmio-api` keeps the first `MmioOp` that it is given, so all the
/// drivers of a program share this one.
#[derive(Debug)]
pub struct Bars;

impl MmioOp for Bars {
    fn ioremap(&self, address: MmioAddr, size: usize) -> Result<MmioRaw, MapError> {
        let mut in_use = IN_USE.lock();
        let entry = in_use.iter().find(|it| holds(it, address.as_usize()));
        let (start, registers) = entry.cloned().ok_or(MapError::Invalid)?;
        let offset = address.as_usize() - start;
        let base = registers
            .pointer()
            .ok()
            .filter(|_| size <= registers.size() - offset);
        let base = base.ok_or(MapError::Invalid)?;
        in_use.try_reserve(1).or(Err(MapError::NoMemory))?;
        in_use.push((start, registers));
        // SAFETY: the range lies within the registers, which the new entry keeps.
        Ok(unsafe { MmioRaw::new(address, base.add(offset), size) })
    }

    fn iounmap(&self, mapping: &MmioRaw) {
        release(mapping.phys_addr().as_usize());
    }
}
