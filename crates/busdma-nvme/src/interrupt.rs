//! A queue's interrupt, and the line that may be behind it.

use alloc::sync;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use busdma_device::{Claimed, DeviceError, Interrupt, InterruptKind, Pci, Registers};
use triomphe::Arc;

use crate::{Error, heap::try_arc};

const MASK: usize = 0x0c;
const UNMASK: usize = 0x10;

/// A controller's interrupt line. It stays up until the completion rings are emptied, so the handler
/// masks it, and whoever has emptied them unmasks it.
pub(crate) struct Line {
    /// With messages there is no line, and the mask registers must not be touched.
    in_use: AtomicBool,
    registers: sync::Arc<dyn Registers>,
    pci: Option<Pci>,
}

impl Line {
    pub(crate) fn new(
        registers: sync::Arc<dyn Registers>,
        pci: Option<Pci>,
    ) -> Result<Arc<Self>, Error> {
        try_arc(Self {
            in_use: AtomicBool::new(false),
            registers,
            pci,
        })
    }

    /// `None` for a device that has no interrupt.
    pub(crate) fn attach(
        this: &Arc<Self>,
        device: &Claimed,
        vector: u16,
    ) -> Result<Option<Interrupt>, Error> {
        let line = this.clone();
        let interrupt = match Interrupt::attach(device, vector, move || line.claim().into()) {
            Err(DeviceError::Unsupported(_)) => return Ok(None),
            Err(DeviceError::NoMemory) => return Err(Error::NoMemory),
            attached => attached?,
        };
        (this.in_use).store(interrupt.kind() == InterruptKind::Line, Relaxed);
        Ok(Some(interrupt))
    }

    /// Says whether the interrupt is this controller's. Only configuration space can show that it is not.
    fn claim(&self) -> bool {
        let is_another_devices = self.in_use.load(Relaxed)
            && (self.pci.as_ref()).is_some_and(|pci| !pci.is_interrupting());
        if !is_another_devices {
            self.set_masked(true);
        }
        !is_another_devices
    }

    pub(crate) fn set_masked(&self, masked: bool) {
        if self.in_use.load(Relaxed) {
            let register = if masked { MASK } else { UNMASK };
            // SAFETY: the masks start no DMA.
            unsafe { self.registers.write32(register, 1) };
        }
    }
}
