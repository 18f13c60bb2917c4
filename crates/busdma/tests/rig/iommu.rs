//! An IOMMU that objects to an address being mapped twice.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
};

use busdma::{
    BusAddr, Direction, Error, PhysAddr,
    port::{Iommu, Run},
};

use super::{PAGE, heap::paused};

#[derive(Clone, Default)]
pub(crate) struct FakeIommu(Arc<Mutex<Tables>>);

#[derive(Default)]
pub(crate) struct Tables {
    pub(crate) pages: BTreeMap<u64, (u64, Direction)>,
    pub(crate) map_calls: usize,
    /// Calls of `map` fail from this one on.
    pub(crate) failing_call: Option<usize>,
    pub(crate) map_panics: bool,
    pub(crate) unmap_fails: bool,
    /// Physical memory from this address up is always mapped, at its own address.
    pub(crate) resident_from: Option<u64>,
}

impl FakeIommu {
    pub(crate) const FULL: Error = Error::Exhausted {
        resource: "mappings",
        limit: 65535,
    };

    pub(crate) fn tables(&self) -> MutexGuard<'_, Tables> {
        self.0.lock().unwrap()
    }

    pub(crate) fn translate(&self, address: u64, access: Direction) -> Option<u64> {
        let offset = address % PAGE as u64;
        let (page, allowed) = *self.tables().pages.get(&(address - offset))?;
        (allowed == access || allowed == Direction::Bidirectional).then_some(page + offset)
    }
}

// SAFETY: the rig's device goes through these tables.
unsafe impl Iommu for FakeIommu {
    unsafe fn map(&self, at: BusAddr, run: Run, direction: Direction) -> Result<(), Error> {
        let panics = self.tables().map_panics;
        assert!(!panics, "the IOMMU is told to panic");
        let mut tables = self.tables();
        assert_eq!((at.0 | run.start.0 | run.len.get() as u64) % PAGE as u64, 0);
        tables.map_calls += 1;
        if tables
            .failing_call
            .is_some_and(|call| tables.map_calls >= call)
        {
            return Err(Self::FULL);
        }
        for offset in (0..run.len.get() as u64).step_by(PAGE) {
            let entry = (run.start.0 + offset, direction);
            assert_eq!(paused(|| tables.pages.insert(at.0 + offset, entry)), None);
        }
        Ok(())
    }

    unsafe fn unmap(&self, at: BusAddr, len: usize) -> Result<(), Error> {
        let mut tables = self.tables();
        if tables.unmap_fails {
            return Err(Error::Platform {
                reason: "the IOTLB did not answer",
                code: 0,
            });
        }
        tables
            .pages
            .retain(|page, _| page.wrapping_sub(at.0) >= len as u64);
        Ok(())
    }

    fn lookup(&self, at: BusAddr) -> Option<PhysAddr> {
        let either = [Direction::ToDevice, Direction::FromDevice];
        either
            .iter()
            .find_map(|&access| self.translate(at.0, access))
            .map(PhysAddr)
    }

    fn resident(&self, run: Run, _direction: Direction) -> Option<BusAddr> {
        (run.start.0 >= self.tables().resident_from?).then_some(BusAddr(run.start.0))
    }
}
