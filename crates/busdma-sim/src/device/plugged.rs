//! A model, as its driver sees it.

use std::sync::Arc;

use busdma::Tag;
use busdma_device::{Device, DeviceError, InterruptHandler, InterruptKind, Ownership, Registers};

use super::{dma::Dma, model::DeviceModel, slot::Slot};
use crate::pointer::with_pointer;

pub(crate) struct Plugged<M> {
    tag: Tag,
    ownership: Ownership,
    slot: Arc<Slot<M>>,
    registers: Arc<dyn Registers>,
    configuration: Option<Arc<dyn Registers>>,
}

impl<M: DeviceModel> Plugged<M> {
    pub(crate) fn new(model: M, tag: Tag, dma: Dma) -> Self {
        let configuration = model.configuration();
        let configuration = configuration.map(|it| Arc::new(it.into_registers(model.size())) as _);
        let slot = Slot::new(model, dma);
        Self {
            tag,
            ownership: Ownership::new(),
            registers: with_pointer(slot.clone()),
            configuration,
            slot,
        }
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
            0 => Ok(self.registers.clone()),
            _ => Err(DeviceError::NoRegisters(bar)),
        }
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
        Ok(self.slot.vectors.enable(wanted))
    }

    fn attach_vector(
        &self,
        vector: u16,
        handler: InterruptHandler,
    ) -> Result<InterruptKind, DeviceError> {
        let kind = self.slot.vectors.attach(vector, handler)?;
        self.slot.catch_up(vector);
        Ok(kind)
    }

    fn detach_vector(&self, vector: u16) {
        self.slot.vectors.detach(vector);
    }
}
