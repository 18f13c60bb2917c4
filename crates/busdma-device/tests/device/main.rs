//! Interrupts and PCI, on a device that the tests operate by hand.

mod interrupt;
mod pci;

use std::{
    ptr::NonNull,
    sync::{Arc, Mutex},
};

use busdma::Tag;
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Mmio, Ownership, Registers,
};

/// It implements only what a device with one interrupt must.
#[derive(Default)]
struct Card {
    ownership: Ownership,
    handler: Mutex<Option<InterruptHandler>>,
    configuration: Option<Arc<dyn Registers>>,
}

impl Card {
    /// Configuration space is zeros, but for these offsets and words.
    fn configured(words: &[(usize, u32)]) -> Self {
        let space = Box::leak(Box::new([0_u64; 32]));
        // SAFETY: the space is never freed, and nothing else touches it.
        let space = unsafe { Mmio::new(NonNull::from(space).cast(), 256) };
        for &(offset, word) in words {
            // SAFETY: no device is behind it.
            unsafe { space.write32(offset, word) };
        }
        Self {
            configuration: Some(Arc::new(space)),
            ..Self::default()
        }
    }

    /// What the handler says, if there is one.
    fn interrupt(&self) -> Option<bool> {
        let handler = self.handler.lock().unwrap();
        handler.as_ref().map(|handler| handler())
    }
}

// SAFETY: it does no DMA.
unsafe impl Device for Card {
    fn dma_tag(&self) -> &Tag {
        unreachable!("no test loads anything")
    }

    fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        Err(DeviceError::NoRegisters(bar))
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        (self.configuration.clone()).ok_or(DeviceError::Unsupported("configuration space"))
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        *self.handler.lock().unwrap() = Some(handler);
        Ok(InterruptKind::Line)
    }

    fn detach_interrupt(&self) {
        *self.handler.lock().unwrap() = None;
    }
}
