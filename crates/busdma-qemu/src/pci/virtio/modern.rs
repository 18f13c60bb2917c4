//! The virtio 1 interface.

use busdma_device::{Registers, Width};

use super::super::{bars::Bars, capabilities};
use crate::window::{Space, Window};

const VENDOR_CAPABILITY: u8 = 0x09;

// The common configuration.
pub(super) const DEVICE_FEATURE_SELECT: usize = 0x00;
pub(super) const DEVICE_FEATURE: usize = 0x04;
pub(super) const DRIVER_FEATURE_SELECT: usize = 0x08;
pub(super) const DRIVER_FEATURE: usize = 0x0c;
pub(super) const CONFIGURATION_VECTOR: usize = 0x10;
pub(super) const STATUS: usize = 0x14;
pub(super) const QUEUE_SELECT: usize = 0x16;
pub(super) const QUEUE_SIZE: usize = 0x18;
pub(super) const QUEUE_VECTOR: usize = 0x1a;
pub(super) const QUEUE_ENABLE: usize = 0x1c;
/// Those of the descriptors, the available ring and the used ring.
pub(super) const QUEUE_ADDRESSES: usize = 0x20;

/// In the second word of features.
const ACCESS_PLATFORM: u64 = 1 << 1;

/// The offsets of a device's structures, which QEMU keeps in one BAR.
#[derive(Clone)]
pub(super) struct Structures {
    pub(super) bar: Window,
    pub(super) common: usize,
    pub(super) notify: usize,
    pub(super) notify_stride: usize,
    pub(super) interrupt_status: usize,
    pub(super) device: usize,
}

impl Structures {
    pub(super) fn find(configuration: &Window, bars: &Bars<Window>) -> Option<Self> {
        let all: Vec<_> = capabilities::find(configuration, VENDOR_CAPABILITY).collect();
        let in_memory = |at: usize| {
            bars.get(usize::from(configuration.read8(at + 4)))
                .cloned()
                .flatten()
                .filter(|bar| matches!(bar.space, Space::Memory(_)))
        };
        let [common, notify, interrupt_status, device] = [1, 2, 3, 4].map(|kind| {
            (all.iter().copied())
                .find(|&at| configuration.read8(at + 3) == kind && in_memory(at).is_some())
        });
        let word =
            |capability: Option<usize>, at| Some(configuration.read32(capability? + at) as usize);
        Some(Self {
            bar: in_memory(common?)?,
            common: word(common, 8)?,
            notify: word(notify, 8)?,
            notify_stride: word(notify, 16)?,
            interrupt_status: word(interrupt_status, 8)?,
            device: word(device, 8)?,
        })
    }
}

/// Their BAR, which accepts `ACCESS_PLATFORM` on the driver's behalf.
pub(super) struct CommonBar(pub(super) Structures);

impl Registers for CommonBar {
    fn size(&self) -> usize {
        self.0.bar.size()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.0.bar.read(offset, width)
    }

    unsafe fn write(&self, offset: usize, width: Width, mut value: u64) {
        let Structures { bar, common, .. } = &self.0;
        if offset == common + DRIVER_FEATURE && bar.read32(common + DRIVER_FEATURE_SELECT) == 1 {
            value |= ACCESS_PLATFORM;
        }
        // SAFETY: the write's DMA stays in loaded memory, as required, and the added feature starts none.
        unsafe { bar.write(offset, width, value) }
    }
}
