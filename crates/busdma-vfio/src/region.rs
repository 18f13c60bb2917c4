//! BARs and configuration space, as parts of the device's file.

use std::{fs::File, io, mem::offset_of, os::unix::fs::FileExt, sync::Arc};

use busdma_device::{Registers, Width};
use vfio_bindings::bindings::vfio::{
    VFIO_REGION_INFO_CAP_SPARSE_MMAP, VFIO_REGION_INFO_FLAG_MMAP, vfio_region_info,
};

use crate::{
    info::Info,
    ioctl::{Request, argument},
    pages::Pages,
};

/// Registers that take a system call for each access.
#[derive(Debug)]
pub(crate) struct Region {
    device: Arc<File>,
    offset: u64,
    size: usize,
    mappable: bool,
}

impl Region {
    pub(crate) fn open(device: &Arc<File>, index: u32) -> io::Result<Self> {
        let mut info = argument!(vfio_region_info { index });
        // SAFETY: the request fills in this structure.
        unsafe { Request::RegionInfo.with(device, &mut info) }?;
        // SAFETY: as above. The first answer left `argsz`, or raised it.
        let whole = unsafe { Info::read(device, Request::RegionInfo, info.argsz, index) }?;
        Ok(Self {
            device: device.clone(),
            offset: info.offset,
            size: info.size.try_into().map_err(io::Error::other)?,
            mappable: is_mappable(&whole),
        })
    }

    /// Its file, and its offset there.
    pub(crate) fn place(&self) -> (&File, u64) {
        (&self.device, self.offset)
    }

    /// Maps all of it, if the kernel allows that.
    pub(crate) fn map(&self) -> Option<Pages> {
        let map = || Pages::of_file(self.place(), self.size).ok();
        self.mappable.then(map).flatten()
    }

    fn position(&self, offset: usize, width: Width) -> Option<u64> {
        width
            .fits(offset, self.size)
            .then(|| self.offset + offset as u64)
    }
}

/// To map a sparse region's other parts is not allowed, even where it succeeds.
fn is_mappable(info: &Info) -> bool {
    let flags = info.u32_at(offset_of!(vfio_region_info, flags));
    let chain = offset_of!(vfio_region_info, cap_offset);
    flags.is_some_and(|flags| flags & VFIO_REGION_INFO_FLAG_MMAP != 0)
        && (info.capability(chain, VFIO_REGION_INFO_CAP_SPARSE_MMAP)).is_none()
}

impl Registers for Region {
    fn size(&self) -> usize {
        self.size
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        let mut bytes = [0; 8];
        let position = self.position(offset, width);
        let read = position.and_then(|at| {
            self.device
                .read_exact_at(&mut bytes[..width.bytes()], at)
                .ok()
        });
        read.map_or(width.all_ones(), |()| u64::from_le_bytes(bytes))
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        if let Some(at) = self.position(offset, width) {
            // As on the bus, a write that nothing answers is lost.
            _ = self
                .device
                .write_all_at(&value.to_le_bytes()[..width.bytes()], at);
        }
    }
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    #[test]
    fn a_region_is_mapped_only_if_all_of_it_may_be() {
        let (may_read_and_write, may_map, has_capabilities) = (3, 4, 8);
        let (sparse, whole_table) = (0x1_0001, 0x1_0003);
        for (flags, chain, expected) in [
            (may_map, &[][..], true),
            (0, &[], false),
            (may_map | has_capabilities, &[whole_table, 0], true),
            (may_map | has_capabilities, &[sparse, 0], false),
            (
                may_map | has_capabilities,
                &[whole_table, 40, sparse, 0],
                false,
            ),
        ] {
            let first = if chain.is_empty() { 0 } else { 32 };
            let head = [0, may_read_and_write | flags, 0, first, 0x4000, 0, 0, 0];
            let info = head
                .iter()
                .chain(chain)
                .flat_map(|it: &u32| it.to_ne_bytes());
            assert_eq!(is_mappable(&Info(info.collect())), expected, "{chain:x?}");
        }
    }
}
