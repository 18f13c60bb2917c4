//! Programming a device's MSI-X table.

use busdma_device::{Registers, Width};

use super::{bars::Bars, capabilities};
use crate::{mailbox::Mailbox, window::Window};

const ID: u8 = 0x11;
const ENABLED: u16 = 1 << 15;

pub(crate) struct Msix {
    configuration: Window,
    control: usize,
    bar: Window,
    table: usize,
}

impl Msix {
    pub(crate) fn find(configuration: &Window, bars: &Bars<Window>) -> Option<Self> {
        let capability = capabilities::find(configuration, ID).next()?;
        let place = configuration.read32(capability + 4) as usize;
        Some(Self {
            configuration: configuration.clone(),
            control: capability + 2,
            bar: bars.get(place & 7)?.clone()?,
            table: place & !7,
        })
    }

    pub(crate) fn is_enabled(configuration: &Window) -> bool {
        let mut capability = capabilities::find(configuration, ID);
        capability.any(|at| configuration.read16(at + 2) & ENABLED != 0)
    }

    pub(crate) fn vectors(&self) -> u16 {
        (self.configuration.read16(self.control) & 0x7ff) + 1
    }

    /// Masks the first `count` vectors, and goes back to the line.
    pub(crate) fn disable(&self, count: u16) {
        (0..count).for_each(|vector| self.set_entry(vector, 0, true));
        self.configuration.set(self.control, Width::U16, 0_u16);
    }

    /// Leads the first `count` vectors to `mailbox`.
    pub(crate) fn enable(&self, count: u16, mailbox: &Mailbox) {
        for vector in 0..count {
            mailbox.take(vector);
            self.set_entry(vector, mailbox.address(vector), false);
        }
        self.configuration.set(self.control, Width::U16, ENABLED);
    }

    fn set_entry(&self, vector: u16, address: u64, masked: bool) {
        let entry = self.table + 16 * usize::from(vector);
        let words = [address as u32, (address >> 32) as u32, 1, masked.into()];
        for (offset, word) in (entry..).step_by(4).zip(words) {
            self.bar.set(offset, Width::U32, word);
        }
    }
}
