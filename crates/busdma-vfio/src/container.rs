//! The kernel's type 1 container, as an IOMMU domain.

use std::{collections::BTreeMap, fs::File, io, mem::offset_of, ops::RangeInclusive, sync::Arc};

use busdma::{
    BusAddr, Direction, PhysAddr,
    port::{Iommu, Run},
};
use parking_lot::RwLock;
use vfio_bindings::bindings::vfio::{
    VFIO_DMA_MAP_FLAG_READ, VFIO_DMA_MAP_FLAG_WRITE, VFIO_IOMMU_TYPE1_INFO_CAP_IOVA_RANGE,
    VFIO_IOMMU_TYPE1_INFO_DMA_AVAIL, vfio_iommu_type1_info,
};

use crate::{
    Error,
    error::cannot,
    info::Info,
    ioctl::{Request, argument},
    pages::page_size,
};

/// `dma_entry_limit`'s default, for kernels that do not report it.
const DEFAULT_MAPPING_LIMIT: u32 = 65_535;

/// A clone is another handle.
#[derive(Clone, Debug)]
pub(crate) struct Container(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: File,
    limits: Limits,
    /// Registered memory: each start's length and bus address.
    resident: RwLock<BTreeMap<u64, (usize, BusAddr)>>,
}

#[derive(Debug, PartialEq)]
struct Limits {
    usable: Vec<RangeInclusive<BusAddr>>,
    mappings: u32,
    /// A bit for each size that can be mapped.
    page_sizes: u64,
}

impl Container {
    /// iommufd's stand-in for a container learns of a device's reserved addresses only as that is opened,
    /// so this asks for the open device.
    pub(crate) fn new(file: File, _device: &File) -> Result<Self, Error> {
        let info = read_info(&file).map_err(cannot("query the IOMMU"))?;
        let limits = Limits::of(&info, page_size())?;
        Ok(Self(Arc::new(Inner {
            file,
            limits,
            resident: RwLock::default(),
        })))
    }

    pub(crate) fn usable(&self) -> Vec<RangeInclusive<BusAddr>> {
        self.0.limits.usable.clone()
    }

    /// # Safety
    ///
    /// The memory stays mapped at `at`, in both directions, until `remove_resident`.
    pub(crate) unsafe fn add_resident(&self, start: PhysAddr, len: usize, at: BusAddr) {
        self.0.resident.write().insert(start.0, (len, at));
    }

    pub(crate) fn remove_resident(&self, start: PhysAddr) {
        self.0.resident.write().remove(&start.0);
    }

    fn explain(&self, error: &io::Error, run: Run) -> busdma::Error {
        match (error.raw_os_error().unwrap_or(0), memlock_limit()) {
            (libc::ENOMEM, Some(limit)) => busdma::Error::Exhausted {
                resource: "bytes of locked memory: raise `ulimit -l`, or LimitMEMLOCK for a service",
                limit,
            },
            (libc::ENOMEM, None) => busdma::Error::OutOfMemory {
                bytes: run.len.get(),
            },
            (libc::ENOSPC, _) => busdma::Error::Exhausted {
                resource: "IOMMU mappings: split one registered buffer, or raise vfio_iommu_type1's dma_entry_limit",
                limit: self.0.limits.mappings.into(),
            },
            (libc::EFAULT, _) => busdma::Error::Unmapped {
                address: run.start.0,
            },
            (code, _) => busdma::Error::Platform {
                reason: "VFIO cannot map the memory; the device may have been closed",
                code,
            },
        }
    }
}

// SAFETY: the kernel pins and maps the pages with these permissions, undoes a map that fails, and
// flushes the IOMMU's caches before an unmap returns. `add_resident`'s caller answers for `resident`.
unsafe impl Iommu for Container {
    unsafe fn map(&self, at: BusAddr, run: Run, direction: Direction) -> Result<(), busdma::Error> {
        let flags = match direction {
            Direction::ToDevice => VFIO_DMA_MAP_FLAG_READ,
            Direction::FromDevice => VFIO_DMA_MAP_FLAG_WRITE,
            Direction::Bidirectional => VFIO_DMA_MAP_FLAG_READ | VFIO_DMA_MAP_FLAG_WRITE,
        };
        if flags == VFIO_DMA_MAP_FLAG_READ {
            // A read-only pin may get a copy-on-write page, such as the zero page, which the CPU's
            // next write would leave behind. This fails on read-only memory, which needs no help.
            // SAFETY: the advice changes no byte.
            unsafe {
                libc::madvise(
                    run.start.0 as *mut _,
                    run.len.get(),
                    libc::MADV_POPULATE_WRITE,
                )
            };
        }
        let mut request = argument!(vfio_iommu_type1_dma_map {
            flags,
            vaddr: run.start.0,
            iova: at.0,
            size: run.len.get() as u64
        });
        // SAFETY: the request reads this structure, and the caller gives the memory to the device.
        let mapped = unsafe { Request::MapDma.with(&self.0.file, &mut request) };
        mapped.map(drop).map_err(|error| self.explain(&error, run))
    }

    unsafe fn unmap(&self, at: BusAddr, len: usize) -> Result<(), busdma::Error> {
        let mut request = argument!(vfio_iommu_type1_dma_unmap {
            iova: at.0,
            size: len as u64
        });
        // SAFETY: the request takes this structure, and the range is the caller's.
        let unmapped = unsafe { Request::UnmapDma.with(&self.0.file, &mut request) };
        unmapped.map(drop).map_err(|error| busdma::Error::Platform {
            reason: "VFIO cannot unmap the memory",
            code: error.raw_os_error().unwrap_or(0),
        })
    }

    fn lookup(&self, _: BusAddr) -> Option<PhysAddr> {
        None
    }

    fn resident(&self, run: Run, _: Direction) -> Option<BusAddr> {
        let resident = self.0.resident.read();
        let (start, &(len, at)) = resident.range(..=run.start.0).next_back()?;
        let offset = usize::try_from(run.start.0 - start).ok()?;
        (run.len.get() <= len.checked_sub(offset)?).then(|| at.offset(offset))
    }
}

#[allow(
    clippy::useless_conversion,
    reason = "`rlim_t` is narrower on some targets"
)]
fn memlock_limit() -> Option<u64> {
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: 0,
    };
    // SAFETY: the call fills in this structure.
    unsafe { libc::getrlimit(libc::RLIMIT_MEMLOCK, &mut limit) };
    (limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur.into())
}

fn read_info(file: &File) -> io::Result<Info> {
    let mut head = argument!(vfio_iommu_type1_info {});
    // SAFETY: the request fills in this structure, and raises `argsz` to the size of the whole.
    unsafe {
        Request::IommuInfo.with(file, &mut head)?;
        Info::read(file, Request::IommuInfo, head.argsz, 0)
    }
}

impl Limits {
    fn of(info: &Info, page_size: usize) -> Result<Self, Error> {
        let action = match Self::parse(info) {
            None => "learn the IOMMU's valid addresses (this needs Linux 5.4)",
            Some(limits) if limits.page_sizes.trailing_zeros() > page_size.ilog2() => {
                "use an IOMMU whose smallest page is larger than the CPU's"
            }
            Some(limits) => return Ok(limits),
        };
        Err(cannot(action)(io::ErrorKind::Unsupported.into()))
    }

    fn parse(info: &Info) -> Option<Self> {
        let find = |id| info.capability(offset_of!(vfio_iommu_type1_info, cap_offset), id);
        // A count and a spare word, and then pairs of addresses.
        let ranges = find(VFIO_IOMMU_TYPE1_INFO_CAP_IOVA_RANGE)?;
        let pairs = (ranges + 8..)
            .step_by(16)
            .take(info.u32_at(ranges)? as usize);
        let range = |at| Some(BusAddr(info.u64_at(at)?)..=BusAddr(info.u64_at(at + 8)?));
        let available = find(VFIO_IOMMU_TYPE1_INFO_DMA_AVAIL).and_then(|at| info.u32_at(at));
        Some(Self {
            usable: pairs.map(range).collect::<Option<_>>()?,
            mappings: available.unwrap_or(DEFAULT_MAPPING_LIMIT),
            page_sizes: info.u64_at(offset_of!(vfio_iommu_type1_info, iova_pgsizes))?,
        })
    }
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    #[test]
    fn limits_come_from_an_unaligned_chain_of_capabilities() {
        let head = [84, 3, 0x1000, 0, 24, 0];
        let available = [0x1_0003, 36, 100];
        let ranges = [
            0x1_0001,
            0,
            2,
            0,
            0,
            0,
            0xfedf_ffff,
            0,
            0xfef0_0000,
            0,
            u32::MAX,
            0x7f,
        ];
        let words = [&head[..], &available, &ranges].concat();
        let info: Vec<u8> = words.into_iter().flat_map(u32::to_ne_bytes).collect();
        let usable = vec![
            BusAddr(0)..=BusAddr(0xfedf_ffff),
            BusAddr(0xfef0_0000)..=BusAddr((1 << 39) - 1),
        ];
        assert_eq!(
            Limits::parse(&Info(info.clone())),
            Some(Limits {
                usable,
                mappings: 100,
                page_sizes: 0x1000
            })
        );
        assert_eq!(Limits::parse(&Info(info[..80].to_vec())), None);
    }

    #[test]
    fn an_iommu_must_be_able_to_map_one_page_of_the_cpus() {
        // Pages of 64 KiB and of 512 MiB, and one range.
        let words = [
            56,
            3,
            0x2001_0000,
            0,
            24,
            0,
            0x1_0001,
            0,
            1,
            0,
            0,
            0,
            u32::MAX,
            0,
        ];
        let info = Info(words.into_iter().flat_map(u32::to_ne_bytes).collect());
        assert!(Limits::of(&info, 64 << 10).is_ok());
        let refusal = Limits::of(&info, 4096).unwrap_err().to_string();
        assert!(refusal.contains("smallest page is larger"), "{refusal}");
    }
}
