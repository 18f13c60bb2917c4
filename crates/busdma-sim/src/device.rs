//! Device models, and their way to memory and to their driver.

use std::{fmt, sync::Arc};

use busdma::{BusAddr, Segment, Tag};
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Ownership, Registers, Width,
};
use parking_lot::{Mutex, RwLock};

use crate::{
    checker::{Access, Checker, Fault},
    site::Site,
};

/// A simulated device. It does its work when a register is written.
pub trait DeviceModel: Send + 'static {
    /// The size of its registers, which are BAR 0.
    fn size(&self) -> usize;

    /// The driver reads a register. The access is aligned and in range.
    fn read(&mut self, offset: usize, width: Width) -> u64;

    /// The driver writes a register. The access is aligned and in range.
    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma);

    /// Whether it holds its interrupt line. Asked after each access; the handler runs when that begins.
    fn interrupting(&self) -> bool {
        false
    }
}

/// Memory as a device reaches it. A model that works on a thread of its own keeps a clone.
#[derive(Clone)]
pub struct Dma {
    checker: Checker,
    /// The register write that set the device going.
    cause: Option<Site>,
}

impl Dma {
    pub(crate) fn new(checker: Checker) -> Self {
        Self {
            checker,
            cause: None,
        }
    }

    /// The device reads memory.
    ///
    /// # Errors
    ///
    /// If a byte is not mapped, or an IOMMU does not let the device read it.
    #[track_caller]
    pub fn read(&self, address: BusAddr, bytes: &mut [u8]) -> Result<(), Fault> {
        self.checker.access(
            address,
            Access::Read(bytes),
            self.cause.unwrap_or(Site::caller()),
        )
    }

    /// The device writes memory.
    ///
    /// # Errors
    ///
    /// If a byte is not mapped, or an IOMMU does not let the device write it.
    #[track_caller]
    pub fn write(&self, address: BusAddr, bytes: &[u8]) -> Result<(), Fault> {
        self.checker.access(
            address,
            Access::Write(bytes),
            self.cause.unwrap_or(Site::caller()),
        )
    }

    /// A device that uses [shared RAM](crate::MachineBuilder::shared_ram) is about to be told something.
    /// Its reads cannot be seen, so the checker notes here what it would find stale.
    pub fn before_register_write(&self) {
        self.checker.note_stale_mappings();
    }

    /// The device reads all of `segments`.
    ///
    /// # Errors
    ///
    /// As for [`read`](Self::read).
    #[track_caller]
    pub fn gather(&self, segments: &[Segment]) -> Result<Vec<u8>, Fault> {
        let mut bytes = Vec::new();
        for segment in segments {
            let start = bytes.len();
            bytes.resize(start + segment.len, 0);
            self.read(segment.addr, &mut bytes[start..])?;
        }
        Ok(bytes)
    }

    /// The device writes `bytes` over the start of `segments`, and returns how many they held.
    ///
    /// # Errors
    ///
    /// As for [`write`](Self::write).
    #[track_caller]
    pub fn scatter(&self, segments: &[Segment], bytes: &[u8]) -> Result<usize, Fault> {
        let mut done = 0;
        for segment in segments {
            let len = segment.len.min(bytes.len() - done);
            self.write(segment.addr, &bytes[done..][..len])?;
            done += len;
        }
        Ok(done)
    }
}

impl fmt::Debug for Dma {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dma").finish_non_exhaustive()
    }
}

pub(crate) struct Plugged<M> {
    tag: Tag,
    ownership: Ownership,
    slot: Arc<Slot<M>>,
}

struct Slot<M> {
    model: Mutex<M>,
    dma: Dma,
    handler: RwLock<Option<InterruptHandler>>,
}

impl<M: DeviceModel> Plugged<M> {
    pub(crate) fn new(model: M, tag: Tag, dma: Dma) -> Self {
        Self {
            tag,
            ownership: Ownership::new(),
            slot: Arc::new(Slot {
                model: Mutex::new(model),
                dma,
                handler: RwLock::default(),
            }),
        }
    }
}

impl<M: DeviceModel> Slot<M> {
    fn access<T>(&self, offset: usize, width: Width, act: impl FnOnce(&mut M) -> T) -> Option<T> {
        let mut model = self.model.lock();
        let before = model.interrupting();
        let result = width.fits(offset, model.size()).then(|| act(&mut model));
        let raised = !before && model.interrupting();
        // The handler is free to use the registers.
        drop(model);
        if raised {
            self.interrupt();
        }
        result
    }

    fn interrupt(&self) {
        self.handler
            .read_recursive()
            .iter()
            .for_each(|handler| handler());
    }
}

impl<M: DeviceModel> Registers for Slot<M> {
    fn size(&self) -> usize {
        self.model.lock().size()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.access(offset, width, |model| model.read(offset, width))
            .unwrap_or(u64::MAX)
            & width.all_ones()
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        let dma = Dma {
            cause: Some(Site::caller()),
            ..self.dma.clone()
        };
        self.access(offset, width, |model| {
            model.write(offset, width, value & width.all_ones(), &dma)
        });
    }
}

// SAFETY: the model reaches memory only through the checker of the bus that the tag is on.
unsafe impl<M: DeviceModel> Device for Plugged<M> {
    fn dma_tag(&self) -> &Tag {
        &self.tag
    }

    fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        match bar {
            0 => Ok(self.slot.clone()),
            _ => Err(DeviceError::NoRegisters(bar)),
        }
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        *self.slot.handler.write() = Some(handler);
        let already_raised = self.slot.model.lock().interrupting();
        if already_raised {
            self.slot.interrupt();
        }
        Ok(InterruptKind::Line)
    }

    fn detach_interrupt(&self) {
        *self.slot.handler.write() = None;
    }
}
