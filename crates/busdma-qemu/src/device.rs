//! One of QEMU's devices, as its driver sees it.

use std::sync::Arc;

use busdma::Tag;
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Ownership, PciInterrupt, Registers,
};

use crate::{
    interrupts::Source,
    pci::{Msi, Msix},
    process::Process,
};

pub(crate) struct QemuDevice {
    pub(crate) tag: Tag,
    pub(crate) ownership: Ownership,
    pub(crate) process: Arc<Process>,
    pub(crate) configuration: Option<Arc<dyn Registers>>,
    pub(crate) bars: Vec<Option<Arc<dyn Registers>>>,
    pub(crate) source: Arc<Source>,
    pub(crate) msi: Option<Msi>,
    pub(crate) msix: Option<Msix>,
}

// SAFETY: QEMU's RAM is the device side of the machine that the tag belongs to.
unsafe impl Device for QemuDevice {
    fn dma_tag(&self) -> &Tag {
        &self.tag
    }

    fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        let window = self.bars.get(usize::from(bar)).cloned().flatten();
        window.ok_or(DeviceError::NoRegisters(bar))
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        let space = self.configuration.clone();
        space.ok_or(DeviceError::Unsupported("configuration space"))
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        self.attach_vector(0, handler)
    }

    fn detach_interrupt(&self) {
        self.detach_vector(0);
    }

    fn enable_vectors(&self, wanted: u16) -> Result<u16, DeviceError> {
        let count = wanted.clamp(1, self.msix.as_ref().map_or(1, Msix::vectors));
        if count != self.source.vectors.enabled() {
            let mechanism = match count {
                1 => PciInterrupt::Intx,
                _ => PciInterrupt::Msix,
            };
            self.select_interrupts(mechanism, count)?;
        }
        self.health().map(|()| count)
    }

    fn select_interrupts(&self, mechanism: PciInterrupt, wanted: u16) -> Result<u16, DeviceError> {
        let vectors = &self.source.vectors;
        if vectors.are_messages() {
            self.msi.iter().for_each(Msi::disable);
            self.msix
                .iter()
                .for_each(|it| it.disable(vectors.enabled()));
        }
        vectors.enable_messages(0);
        let count = match (mechanism, &self.msi, &self.msix, &self.source.mailbox) {
            (PciInterrupt::Intx, ..) => self.source.line.is_some().into(),
            (PciInterrupt::Msi, Some(msi), _, Some(mailbox)) => {
                msi.enable(mailbox);
                vectors.enable_messages(1)
            }
            (PciInterrupt::Msix, _, Some(msix), Some(mailbox)) => {
                let count = vectors.enable_messages(wanted.max(1));
                msix.enable(count, mailbox);
                count
            }
            _ => 0,
        };
        self.health().map(|()| count)
    }

    fn attach_vector(
        &self,
        vector: u16,
        handler: InterruptHandler,
    ) -> Result<InterruptKind, DeviceError> {
        if vector == 0 && self.source.line.is_none() && !self.source.vectors.are_messages() {
            self.health()?;
            return Err(DeviceError::Unsupported("interrupt pin"));
        }
        let kind = self.source.vectors.attach(vector, handler)?;
        self.process.interrupts.catch_up();
        Ok(kind)
    }

    fn detach_vector(&self, vector: u16) {
        self.source.vectors.detach(vector);
    }

    fn health(&self) -> Result<(), DeviceError> {
        self.process.health()
    }
}

impl Drop for QemuDevice {
    fn drop(&mut self) {
        self.source.vectors.detach_all();
    }
}
