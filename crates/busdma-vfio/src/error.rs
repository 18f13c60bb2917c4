//! What can go wrong, and what to do about it.

use std::{io, path::PathBuf};

use crate::PciAddress;

/// Why a device cannot be opened, or memory registered.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is not a PCI address.
    #[error("{text:?} is not a PCI address such as 0000:03:00.0; `lspci -D` lists them")]
    #[non_exhaustive]
    InvalidAddress {
        /// What was given.
        text: String,
    },
    /// Nothing is at that address.
    #[error("there is no PCI device at {0}; `lspci -D` lists them")]
    NoSuchDevice(PciAddress),
    /// No IOMMU confines the device.
    #[error(
        "{0} is not behind an IOMMU: turn on VT-d or AMD-Vi in the firmware, and on Intel boot with intel_iommu=on"
    )]
    IommuOff(PciAddress),
    /// The device has another driver, or none.
    #[error(
        "{address} is bound to {}, not to vfio-pci: once nothing uses it, run `driverctl --nosave set-override {address} vfio-pci` as root",
        driver.as_deref().unwrap_or("no driver")
    )]
    #[non_exhaustive]
    NotBound {
        /// The device.
        address: PciAddress,
        /// The driver that it has.
        driver: Option<String>,
    },
    /// The IOMMU cannot tell the device from others, which the kernel is using.
    #[error("IOMMU group {group} is not viable: unbind its other devices, or bind them to vfio-pci: {}", others.join(", "))]
    #[non_exhaustive]
    GroupNotViable {
        /// The group's number.
        group: u32,
        /// Each device in the way, with its driver.
        others: Vec<String>,
    },
    /// The user may not open a VFIO device node.
    #[error("no permission to open {0}: run `chown $USER {0}` as root")]
    NoPermission(PathBuf),
    /// The device's group is open already, in this process or another.
    #[error("{0} is in use: `fuser -v {0}` shows by whom")]
    Busy(PathBuf),
    /// The kernel refused for another reason.
    #[error("cannot {action}: {error}")]
    #[non_exhaustive]
    System {
        /// What was tried.
        action: &'static str,
        /// The kernel's answer.
        error: io::Error,
    },
    /// Memory cannot be had or mapped. The memlock limit and the mapping limit are
    /// [`busdma::Error::Exhausted`].
    #[error(transparent)]
    Dma(#[from] busdma::Error),
}

/// For `map_err`.
pub(crate) fn cannot(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |error| Error::System { action, error }
}
