//! From a device's address to its open IOMMU group.

use std::{
    ffi::CString,
    fs::{self, File},
    io::ErrorKind,
    os::fd::{AsRawFd, FromRawFd},
    path::{Path, PathBuf},
};

use vfio_bindings::bindings::vfio::{VFIO_GROUP_FLAGS_VIABLE, VFIO_TYPE1v2_IOMMU};

use crate::{
    Error, PciAddress,
    error::cannot,
    ioctl::{Request, argument},
};

/// Drivers that do no DMA of their own, and so leave a group viable.
const HARMLESS_DRIVERS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

/// When it and its devices have been closed, the kernel unmaps and unpins all of its container.
#[derive(Debug)]
pub(crate) struct Group(File);

impl Group {
    /// Opens the group of `address`, and a container of its own. `root` holds `sys` and `dev`.
    pub(crate) fn open(root: &Path, address: PciAddress) -> Result<(Self, File), Error> {
        let device = root.join(format!("sys/bus/pci/devices/{address}"));
        let number = group_number(&device, address)?;
        let group = open_node(root.join(format!("dev/vfio/{number}")))?;
        let mut status = argument!(vfio_group_status {});
        // SAFETY: the request fills in this structure.
        unsafe { Request::GroupStatus.with(&group, &mut status) }
            .map_err(cannot("query the IOMMU group"))?;
        if status.flags & VFIO_GROUP_FLAGS_VIABLE == 0 {
            return Err(Error::GroupNotViable {
                group: number,
                others: obstacles(&device),
            });
        }

        let container = open_node(root.join("dev/vfio/vfio"))?;
        // SAFETY: the request reads a descriptor.
        unsafe { Request::SetContainer.with(&group, &mut container.as_raw_fd()) }
            .map_err(cannot("put the IOMMU group in a container"))?;
        // SAFETY: the request takes a number.
        let chosen =
            unsafe { Request::SetIommu.with_value(&container, VFIO_TYPE1v2_IOMMU as usize) };
        chosen.map_err(|error| match error.raw_os_error() {
            Some(libc::EPERM) => cannot(
                "use the IOMMU without interrupt remapping (turn it on in the firmware)",
            )(error),
            _ => cannot("use the type 1 IOMMU (try `modprobe vfio_iommu_type1`)")(error),
        })?;
        Ok((Self(group), container))
    }

    pub(crate) fn open_device(&self, address: PciAddress) -> Result<File, Error> {
        let name = CString::new(address.to_string()).expect("an address has no NUL");
        // SAFETY: the request reads a string.
        let opened = unsafe { Request::DeviceFd.with(&self.0, &mut *name.into_bytes_with_nul()) };
        let descriptor = opened.map_err(cannot("open the device"))?;
        // SAFETY: the descriptor is new, and ours.
        Ok(unsafe { File::from_raw_fd(descriptor) })
    }
}

fn link_name(link: PathBuf) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.into())
}

fn group_number(device: &Path, address: PciAddress) -> Result<u32, Error> {
    if !device.exists() {
        return Err(Error::NoSuchDevice(address));
    }
    // The kernel's no-IOMMU mode makes up a group that confines nothing.
    let made_up = fs::read_to_string(device.join("iommu_group/name"))
        .is_ok_and(|name| name.trim() == "vfio-noiommu");
    let number = link_name(device.join("iommu_group")).and_then(|name| name.parse().ok());
    let number = number
        .filter(|_| !made_up)
        .ok_or(Error::IommuOff(address))?;
    match link_name(device.join("driver")) {
        Some(driver) if driver == "vfio-pci" => Ok(number),
        driver => Err(Error::NotBound { address, driver }),
    }
}

fn obstacles(device: &Path) -> Vec<String> {
    let members = fs::read_dir(device.join("iommu_group/devices"))
        .into_iter()
        .flatten()
        .flatten();
    let mut obstacles: Vec<_> = members
        .filter_map(|member| {
            let driver = link_name(member.path().join("driver"))?;
            let harmless = HARMLESS_DRIVERS.contains(&&*driver);
            (!harmless).then(|| format!("{} ({driver})", member.file_name().display()))
        })
        .collect();
    obstacles.sort();
    obstacles
}

fn open_node(path: PathBuf) -> Result<File, Error> {
    let opened = File::options().read(true).write(true).open(&path);
    opened.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => Error::NoPermission(path),
        ErrorKind::ResourceBusy => Error::Busy(path),
        _ => cannot("open the nodes in /dev/vfio (a container must be given them)")(error),
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    const DEVICE: &str = "sys/bus/pci/devices/0000:03:00.0";

    #[test]
    fn each_missing_step_of_the_set_up_is_named_in_turn() {
        let root = tempfile::tempdir().unwrap();
        let (device, group) = (root.path().join(DEVICE), root.path().join("groups/7"));
        let expect = |advice: &str| {
            let error = Group::open(root.path(), "03:00.0".parse().unwrap()).unwrap_err();
            assert!(error.to_string().contains(advice), "{error}");
        };
        expect("no PCI device at 0000:03:00.0");
        fs::create_dir_all(&device).unwrap();
        expect("intel_iommu=on");
        fs::create_dir_all(&group).unwrap();
        symlink(&group, device.join("iommu_group")).unwrap();
        expect("bound to no driver");
        symlink("../drivers/nvme", device.join("driver")).unwrap();
        expect("bound to nvme");
        fs::remove_file(device.join("driver")).unwrap();
        symlink("../drivers/vfio-pci", device.join("driver")).unwrap();
        expect("nodes in /dev/vfio");
        fs::write(group.join("name"), "vfio-noiommu\n").unwrap();
        expect("not behind an IOMMU");
    }

    #[test]
    fn only_members_with_drivers_that_do_dma_are_obstacles() {
        let device = tempfile::tempdir().unwrap();
        for (name, driver) in [
            ("a", "vfio-pci"),
            ("b", "pcieport"),
            ("c", "e1000"),
            ("d", ""),
        ] {
            let member = device.path().join("iommu_group/devices").join(name);
            fs::create_dir_all(&member).unwrap();
            if !driver.is_empty() {
                symlink(driver, member.join("driver")).unwrap();
            }
        }
        assert_eq!(obstacles(device.path()), ["c (e1000)"]);
    }
}
