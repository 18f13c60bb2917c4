//! Programming a device's plain MSI.

use busdma_device::{Registers, Width};

use super::capabilities;
use crate::{mailbox::Mailbox, window::Window};

const ID: u8 = 0x05;
const ENABLED: u16 = 1;
const WIDE_ADDRESS: u16 = 1 << 7;

/// Only one message is offered: several would share an address, where the last would hide the others.
pub(crate) struct Msi {
    configuration: Window,
    capability: usize,
}

impl Msi {
    /// A device that takes only a 32-bit address cannot reach the mailbox, so it counts as having none.
    pub(crate) fn find(configuration: &Window) -> Option<Self> {
        let capability = capabilities::find(configuration, ID).next()?;
        (configuration.read16(capability + 2) & WIDE_ADDRESS != 0).then(|| Self {
            configuration: configuration.clone(),
            capability,
        })
    }

    pub(crate) fn disable(&self) {
        self.set(2, Width::U16, 0_u16);
    }

    pub(crate) fn enable(&self, mailbox: &Mailbox) {
        let address = mailbox.address(0);
        mailbox.take(0);
        self.set(4, Width::U32, address as u32);
        self.set(8, Width::U32, (address >> 32) as u32);
        self.set(12, Width::U16, 1_u16);
        self.set(2, Width::U16, ENABLED);
    }

    fn set(&self, register: usize, width: Width, value: impl Into<u64>) {
        (self.configuration).set(self.capability + register, width, value);
    }
}
