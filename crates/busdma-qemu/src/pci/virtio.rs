//! Putting virtio devices behind the IOMMU, which they bypass unless told otherwise.
//!
//! QEMU then insists on the feature `ACCESS_PLATFORM`. It only means that the driver gives bus
//! addresses, as any driver on busdma does, so the bridge accepts it for those that do not know it.

use std::sync::Arc;

use busdma_device::{Registers, Width};
use busdma_sim::external::with_pointer;

use super::{bars::Bars, capabilities};
use crate::window::{Space, Window};

const VENDOR: u16 = 0x1af4;
const VENDOR_CAPABILITY: u8 = 0x09;
const COMMON_CONFIGURATION: u8 = 1;
const DRIVER_FEATURE_SELECT: usize = 0x08;
const DRIVER_FEATURE: usize = 0x0c;
/// In the second word of features. QEMU ignores it for a device that does not offer it.
const ACCESS_PLATFORM: u64 = 1 << 1;

/// What to add to the description of a device. One that makes its own choice is left alone.
pub(crate) fn options(description: &str) -> &'static str {
    let choices = [
        "transitional",
        "disable-legacy",
        "disable-modern",
        "iommu_platform",
    ];
    match is_virtio(description) && !choices.iter().any(|it| description.contains(it)) {
        true => ",disable-legacy=on,iommu_platform=on",
        false => "",
    }
}

pub(crate) fn bypasses_iommu(description: &str) -> bool {
    is_virtio(description) && !description.contains("iommu_platform=on")
}

fn is_virtio(description: &str) -> bool {
    let model = description.strip_prefix("driver=").unwrap_or(description);
    model.starts_with("virtio-")
}

/// Any device's BARs, as its driver is to see them.
pub(super) fn registers(configuration: &Window, bars: Bars<Window>) -> Bars<Arc<dyn Registers>> {
    let common = find_common(configuration);
    let mut index = 0..;
    bars.map(|bar| {
        let (index, bar) = (index.next(), bar?);
        Some(match (bar.space, common) {
            (Space::Memory(_), Some((wanted, common))) if index == Some(wanted) => {
                with_pointer(Arc::new(CommonBar { bar, common }))
            }
            (Space::Memory(_), _) => with_pointer(Arc::new(bar)),
            _ => Arc::new(bar),
        })
    })
}

/// The BAR and offset of a virtio device's common configuration.
fn find_common(configuration: &Window) -> Option<(u8, usize)> {
    (configuration.read16(0) == VENDOR).then_some(())?;
    let at = capabilities::find(configuration, VENDOR_CAPABILITY)
        .find(|at| configuration.read8(at + 3) == COMMON_CONFIGURATION)?;
    let offset = configuration.read32(at + 8) as usize;
    Some((configuration.read8(at + 4), offset))
}

struct CommonBar {
    bar: Window,
    common: usize,
}

impl Registers for CommonBar {
    fn size(&self) -> usize {
        self.bar.size()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.bar.read(offset, width)
    }

    unsafe fn write(&self, offset: usize, width: Width, mut value: u64) {
        if offset == self.common + DRIVER_FEATURE
            && self.bar.read32(self.common + DRIVER_FEATURE_SELECT) == 1
        {
            value |= ACCESS_PLATFORM;
        }
        // SAFETY: the caller's promise.
        unsafe { self.bar.write(offset, width, value) }
    }
}
