//! An AHCI controller's registers.
//!
//! QEMU's model translates a port's command list and received FIS once, as the port is started, and keeps the
//! pointers. The IOMMU notes that as an access, though nothing has been read.

use std::sync::Arc;

use busdma_device::{Registers, Width};
use parking_lot::Mutex;

use crate::{trace::Trace, window::Window};

pub(crate) const BAR: usize = 5;
const CLASS: u32 = 0x01_06_01;
const FIRST_PORT: usize = 0x100;
const PORT_SIZE: usize = 0x80;
const PORT_COMMAND: usize = 0x18;

pub(crate) struct Ahci {
    pub(crate) window: Window,
    pub(crate) trace: Arc<Mutex<Trace>>,
}

pub(crate) fn is_ahci(configuration: &Window) -> bool {
    configuration.read32(8) >> 8 == CLASS
}

impl Registers for Ahci {
    fn size(&self) -> usize {
        self.window.size()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.window.read(offset, width)
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        let window = &self.window;
        if offset < FIRST_PORT || offset % PORT_SIZE != PORT_COMMAND {
            // SAFETY: it is the same write, for which the caller answers.
            return unsafe { window.write(offset, width, value) };
        }
        let write = || window.set(offset, width, value);
        (window.dma).register_write(window.device, || {
            self.trace.lock().overlook(window.device, write)
        });
    }
}
