//! BARs and configuration space.

use std::{fs::File, io, mem::offset_of, os::unix::fs::FileExt, ptr::NonNull, sync::Arc};

use busdma_device::{DeviceError, Mmio, Registers, Width};
use vfio_bindings::bindings::vfio::{
    VFIO_REGION_INFO_CAP_SPARSE_MMAP, VFIO_REGION_INFO_FLAG_MMAP, vfio_region_info,
};

use crate::{
    info::Info,
    ioctl::{Request, argument},
    pages::Pages,
};

/// Mapped where the kernel allows that, and otherwise reached by a system call for each access.
#[derive(Debug)]
pub(crate) struct Region {
    mapped: Option<(Mmio, Pages)>,
    device: Arc<File>,
    offset: u64,
    size: usize,
}

impl Region {
    pub(crate) fn open(device: &Arc<File>, index: u32) -> io::Result<Self> {
        let mut info = argument!(vfio_region_info { index });
        // SAFETY: the request fills in this structure.
        unsafe { Request::RegionInfo.with(device, &mut info) }?;
        let size = info.size.try_into().map_err(io::Error::other)?;
        // SAFETY: as above. The first answer left `argsz`, or raised it.
        let whole = unsafe { Info::read(device, Request::RegionInfo, info.argsz, index) }?;
        // To map a sparse region's other parts is not allowed, even where it succeeds.
        let chain = offset_of!(vfio_region_info, cap_offset);
        let sparse = whole.capability(chain, VFIO_REGION_INFO_CAP_SPARSE_MMAP);
        let mappable = info.flags & VFIO_REGION_INFO_FLAG_MMAP != 0 && sparse.is_none();
        let pages = mappable
            .then(|| Pages::of_file(device, info.offset, size).ok())
            .flatten();
        // SAFETY: the pages are the registers, and are kept beside the `Mmio`.
        let mapped = pages.map(|pages| (unsafe { Mmio::new(pages.start(), size) }, pages));
        Ok(Self {
            mapped,
            device: device.clone(),
            offset: info.offset,
            size,
        })
    }

    fn position(&self, offset: usize, width: Width) -> Option<u64> {
        width
            .fits(offset, self.size)
            .then(|| self.offset + offset as u64)
    }
}

impl Registers for Region {
    fn size(&self) -> usize {
        self.size
    }

    fn pointer(&self) -> Result<NonNull<u8>, DeviceError> {
        let unmapped = DeviceError::Unsupported("pointer to these registers");
        self.mapped.as_ref().ok_or(unmapped)?.0.pointer()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        if let Some((mmio, _)) = &self.mapped {
            return mmio.read(offset, width);
        }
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
        if let Some((mmio, _)) = &self.mapped {
            // SAFETY: the caller's promise.
            unsafe { mmio.write(offset, width, value) }
        } else if let Some(at) = self.position(offset, width) {
            // As on the bus, a write that nothing answers is lost.
            _ = self
                .device
                .write_all_at(&value.to_le_bytes()[..width.bytes()], at);
        }
    }
}
