//! Putting virtio devices behind the IOMMU, which they bypass unless told otherwise.
//!
//! QEMU has two conditions for that, and the bridge keeps both from the driver. The feature
//! `ACCESS_PLATFORM` must be accepted, which only means that the driver gives bus addresses, as any on
//! busdma does. And the device loses its legacy interface, which the bridge then provides in its place.

mod legacy;
mod modern;

use std::sync::Arc;

use busdma_device::Registers;
use busdma_sim::external::with_pointer;

use self::modern::{CommonBar, Structures};
use super::bars::Bars;
use crate::window::{Space, Window};

/// How a device has been asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// It is no virtio device, or its description puts it behind the IOMMU.
    AsDescribed,
    /// It would have had both interfaces.
    Transitional,
    Modern,
    /// Its description insists on QEMU's own legacy interface, or on bypassing the IOMMU.
    Bypassing,
}

impl Mode {
    pub(crate) fn of(description: &str) -> Self {
        let model = description.strip_prefix("driver=").unwrap_or(description);
        let setting = |name: &str| {
            let mut values = description
                .split(',')
                .filter_map(|it| it.strip_prefix(name));
            values
                .next_back()
                .map(|value| matches!(value, "" | "=on" | "=yes" | "=true"))
        };
        match (setting("iommu_platform"), setting("disable-legacy")) {
            _ if !model.starts_with("virtio-") => Self::AsDescribed,
            (Some(true), _) => Self::AsDescribed,
            (Some(false), _) | (_, Some(false)) => Self::Bypassing,
            _ if model.contains("-non-transitional") => Self::Modern,
            _ if model.contains("-transitional") || setting("disable-modern") == Some(true) => {
                Self::Bypassing
            }
            (_, Some(true)) => Self::Modern,
            (_, None) => Self::Transitional,
        }
    }

    /// What to add to the description.
    pub(crate) fn options(self) -> &'static str {
        match self {
            Self::AsDescribed | Self::Bypassing => "",
            Self::Transitional => ",disable-legacy=on,iommu_platform=on",
            Self::Modern => ",iommu_platform=on",
        }
    }
}

/// Any device's configuration space and BARs, as its driver is to see them.
pub(crate) fn present(
    mode: Mode,
    configuration: Window,
    bars: Bars<Window>,
) -> (Arc<dyn Registers>, Bars<Arc<dyn Registers>>) {
    let is_adapted = matches!(mode, Mode::Transitional | Mode::Modern);
    let structures = is_adapted
        .then(|| Structures::find(&configuration, &bars))
        .flatten();
    let mut presented = bars.map(|bar| {
        bar.map(|bar| match (bar.space, &structures) {
            (space, Some(it)) if space == it.bar.space => {
                with_pointer(Arc::new(CommonBar(it.clone())))
            }
            (Space::Memory(_), _) => with_pointer(Arc::new(bar)),
            _ => Arc::new(bar),
        })
    });
    if let Some(structures) = structures.filter(|_| mode == Mode::Transitional)
        && let Some((configuration, ports)) = legacy::provide(&configuration, structures)
    {
        presented[0] = Some(ports);
        return (configuration, presented);
    }
    (Arc::new(configuration), presented)
}
