//! The machine's memory as a file, which devices in another process map.

use std::{fs::File, io, ops::Range, sync::OnceLock};

use busdma::{BusAddr, Direction};
use memmap2::MmapRaw;

use super::{
    gateway::{FRAME, Gateway},
    layout::{BAND, BUS_OFFSET, HIGH_MEMORY, SPARE_MEMORY},
};
use crate::spec::{Model, Spec};

/// A PC's RAM stops here, and goes on at 4 GiB.
const LOW_SIZE: u64 = 2 << 30;
const AFTER_THE_HOLE: u64 = 4 << 30;

/// The file holds low memory, a band of high memory, and spare memory. A *frame* is an address at which
/// the other process finds a part of it: the physical address, except for spare memory.
pub(crate) struct SharedRam {
    file: MmapRaw,
    /// `None` behind an IOMMU.
    bus_offset: Option<u64>,
    high_size: u64,
    gateway: OnceLock<Box<dyn Gateway>>,
}

impl SharedRam {
    pub(crate) fn new(file: &File, spec: &Spec) -> io::Result<Self> {
        let high_size = HIGH_MEMORY - AFTER_THE_HOLE + BAND * spec.page_size;
        file.set_len(LOW_SIZE + high_size + (SPARE_MEMORY.1 - SPARE_MEMORY.0))?;
        Ok(Self {
            file: MmapRaw::map_raw(file)?,
            bus_offset: match spec.model {
                Model::Iommu => None,
                Model::Offset => Some(BUS_OFFSET),
                _ => Some(0),
            },
            high_size,
            gateway: OnceLock::new(),
        })
    }

    pub(crate) fn connect(&self, gateway: Box<dyn Gateway>) {
        let is_first = self.gateway.set(gateway).is_ok();
        assert!(is_first, "a machine has one gateway");
    }

    pub(crate) fn gateway(&self) -> Option<&dyn Gateway> {
        self.gateway.get().map(|gateway| &**gateway)
    }

    fn offset(&self, physical: u64, len: usize) -> Option<u64> {
        let parts = [
            (0..LOW_SIZE, 0),
            (AFTER_THE_HOLE..AFTER_THE_HOLE + self.high_size, LOW_SIZE),
            (SPARE_MEMORY.0..SPARE_MEMORY.1, LOW_SIZE + self.high_size),
        ];
        let (part, offset) = parts.iter().find(|it| it.0.contains(&physical))?;
        (len as u64 <= part.end - physical).then(|| offset + (physical - part.start))
    }

    /// Where `len` bytes at a physical address are mapped. The other process may write them at any time.
    pub(crate) fn pointer(&self, physical: u64, len: usize) -> Option<*mut u8> {
        let offset = self.offset(physical, len)?;
        Some(self.file.as_mut_ptr().wrapping_add(offset as usize))
    }

    /// Lets devices reach the pages of `physical`, the first of them at the page of `bus`.
    pub(crate) fn open(&self, bus: u64, physical: Range<u64>, direction: Direction) {
        let Some(gateway) = self.gateway() else {
            return;
        };
        let (bus, first) = (bus - bus % FRAME, physical.start - physical.start % FRAME);
        for page in (first..physical.end).step_by(FRAME as usize) {
            let frame = match self.offset(page, 1) {
                Some(offset @ LOW_SIZE..) => offset - LOW_SIZE + AFTER_THE_HOLE,
                Some(offset) => offset,
                None => continue,
            };
            gateway.open(BusAddr(bus + (page - first)), frame, direction);
        }
    }

    /// On a machine without an IOMMU, a page stays within the devices' reach from its first load on.
    pub(crate) fn open_for_good(&self, physical: Range<u64>) {
        if let Some(offset) = self.bus_offset {
            self.open(physical.start + offset, physical, Direction::Bidirectional);
        }
    }
}
