//! The legacy interface of a transitional device, on top of the modern one.
//!
//! QEMU keeps to the legacy layouts for a driver that does not accept `VERSION_1`, whichever it uses.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use busdma_device::{Registers, Width};

use super::{
    super::Msix,
    modern::{self, Structures},
};
use crate::window::Window;

/// A modern device's ID is this plus its type.
const MODERN_IDS: u16 = 0x1040;
/// The types that have a transitional ID, in the order of those.
const TRANSITIONAL: [(u16, u16); 7] = [
    (1, 0x1000),
    (2, 0x1001),
    (5, 0x1002),
    (3, 0x1003),
    (8, 0x1004),
    (4, 0x1005),
    (9, 0x1009),
];

const BAR_0: usize = 0x10;
const PORTS: u32 = 0xb000;
const SIZE: u32 = 128;
const PAGE: u64 = 4096;

const DEVICE_FEATURES: usize = 0;
const DRIVER_FEATURES: usize = 4;
const QUEUE_PAGE: usize = 8;
const QUEUE_SIZE: usize = 12;
const QUEUE_SELECT: usize = 14;
const QUEUE_NOTIFY: usize = 16;
const STATUS: usize = 18;
const INTERRUPT_STATUS: usize = 19;
/// The device's own configuration starts here, or after these two if MSI-X is on.
const CONFIGURATION_VECTOR: usize = 20;
const QUEUE_VECTOR: usize = 22;

/// Configuration space and BAR 0, if the device's type has a legacy interface.
pub(super) fn provide(
    configuration: &Window,
    modern: Structures,
) -> Option<(Arc<dyn Registers>, Arc<dyn Registers>)> {
    let kind = configuration.read16(2).checked_sub(MODERN_IDS)?;
    let &(_, id) = TRANSITIONAL.iter().find(|it| it.0 == kind)?;
    let real = configuration.clone();
    let ports = Ports {
        modern,
        configuration: real.clone(),
    };
    let bar = AtomicU32::new(PORTS);
    Some((
        Arc::new(Configuration {
            real,
            id,
            kind,
            bar,
        }),
        Arc::new(ports),
    ))
}

struct Configuration {
    real: Window,
    id: u16,
    kind: u16,
    bar: AtomicU32,
}

impl Registers for Configuration {
    fn size(&self) -> usize {
        self.real.size()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        if !width.fits(offset, self.size()) || width == Width::U64 {
            return width.all_ones();
        }
        let real = self.real.read32(offset & !3);
        let with_upper_half = |half: u16| real & 0xffff | u32::from(half) << 16;
        let word = match offset & !3 {
            0x00 => with_upper_half(self.id),
            // Revision 0.
            0x08 => real & !0xff,
            BAR_0 => self.bar.load(Relaxed) & !(SIZE - 1) | 1,
            0x2c => with_upper_half(self.kind),
            _ => real,
        };
        u64::from(word >> (offset % 4 * 8)) & width.all_ones()
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        if (offset, width) == (BAR_0, Width::U32) {
            self.bar.store(value as u32, Relaxed);
        }
        // SAFETY: any DMA that the write starts stays in loaded memory, as this function requires.
        unsafe { self.real.write(offset, width, value) }
    }
}

struct Ports {
    modern: Structures,
    configuration: Window,
}

impl Ports {
    /// The modern register that stands for a legacy one, once any selector has been set.
    fn translate(&self, offset: usize) -> Option<usize> {
        let Structures { bar, common, .. } = &self.modern;
        let selected = |select, register| {
            bar.set(common + select, Width::U32, 0_u32);
            common + register
        };
        Some(match offset {
            DEVICE_FEATURES => selected(modern::DEVICE_FEATURE_SELECT, modern::DEVICE_FEATURE),
            DRIVER_FEATURES => selected(modern::DRIVER_FEATURE_SELECT, modern::DRIVER_FEATURE),
            QUEUE_SIZE => common + modern::QUEUE_SIZE,
            QUEUE_SELECT => common + modern::QUEUE_SELECT,
            STATUS => common + modern::STATUS,
            INTERRUPT_STATUS => self.modern.interrupt_status,
            _ if !(CONFIGURATION_VECTOR..self.size()).contains(&offset) => return None,
            _ if !Msix::is_enabled(&self.configuration) => {
                self.modern.device + offset - CONFIGURATION_VECTOR
            }
            CONFIGURATION_VECTOR => common + modern::CONFIGURATION_VECTOR,
            QUEUE_VECTOR => common + modern::QUEUE_VECTOR,
            _ => self.modern.device + offset.checked_sub(QUEUE_VECTOR + 2)?,
        })
    }

    /// Lays the selected queue out from its first page. Page 0 resets the device.
    fn place_queue(&self, page: u32) {
        let Structures { bar, common, .. } = &self.modern;
        if page == 0 {
            return bar.set(common + modern::STATUS, Width::U8, 0_u8);
        }
        let size = u64::from(bar.read16(common + modern::QUEUE_SIZE));
        let descriptors = u64::from(page) * PAGE;
        let available = descriptors + 16 * size;
        let used = (available + 4 + 2 * size).next_multiple_of(PAGE);
        let halves = [descriptors, available, used].map(|it| [it as u32, (it >> 32) as u32]);
        for (offset, &half) in (modern::QUEUE_ADDRESSES..)
            .step_by(4)
            .zip(halves.as_flattened())
        {
            bar.set(common + offset, Width::U32, half);
        }
        bar.set(common + modern::QUEUE_SIZE, Width::U16, size);
        bar.set(common + modern::QUEUE_ENABLE, Width::U16, 1_u16);
    }
}

impl Registers for Ports {
    fn size(&self) -> usize {
        SIZE as usize
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        let Structures { bar, common, .. } = &self.modern;
        if offset == QUEUE_PAGE {
            let half = |at| u64::from(bar.read32(common + modern::QUEUE_ADDRESSES + at));
            return ((half(4) << 32 | half(0)) / PAGE) & width.all_ones();
        }
        (self.translate(offset)).map_or(width.all_ones(), |offset| bar.read(offset, width))
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        let Structures {
            bar,
            notify,
            notify_stride,
            ..
        } = &self.modern;
        let register = match offset {
            QUEUE_PAGE => return self.place_queue(value as u32),
            QUEUE_NOTIFY => Some(notify + notify_stride * usize::from(value as u16)),
            _ => self.translate(offset),
        };
        if let Some(register) = register {
            // SAFETY: `register` stands for the caller's, whose DMA must stay in loaded memory, as required.
            unsafe { bar.write(register, width, value) }
        }
    }
}
