//! The page table of the `iommu` machine.

use std::sync::Arc;

use busdma::{
    BusAddr, Direction, Error, PhysAddr,
    port::{Iommu, Run},
};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::shared_ram::SharedRam;

#[derive(Clone)]
pub(crate) struct SimIommu {
    page_size: u64,
    pages: Arc<Mutex<HashMap<u64, (PhysAddr, Direction)>>>,
    /// Its gateway keeps the same table for devices in another process.
    shared: Option<Arc<SharedRam>>,
}

impl SimIommu {
    pub(crate) fn new(page_size: u64, shared: Option<Arc<SharedRam>>) -> Self {
        Self {
            page_size,
            pages: Arc::default(),
            shared,
        }
    }

    /// The rest of the page at `address`, and what the device may do there.
    pub(crate) fn entry(&self, address: u64) -> Option<(Run, Direction)> {
        let offset = address % self.page_size;
        let (page, direction) = *self.pages.lock().get(&(address - offset))?;
        let len = (self.page_size - offset) as usize;
        Some((Run::new(page.offset(offset as usize), len)?, direction))
    }
}

// SAFETY: simulated devices reach only what was in this table when the load ended, until the unload.
unsafe impl Iommu for SimIommu {
    unsafe fn map(&self, at: BusAddr, run: Run, direction: Direction) -> Result<(), Error> {
        let offsets = (0..run.len.get()).step_by(self.page_size as usize);
        let entries =
            offsets.map(|offset| (at.offset(offset).0, (run.start.offset(offset), direction)));
        self.pages.lock().extend(entries);
        if let Some(shared) = &self.shared {
            let end = run.start.offset(run.len.get());
            shared.open(at.0, run.start.0..end.0, direction);
        }
        Ok(())
    }

    unsafe fn unmap(&self, at: BusAddr, len: usize) -> Result<(), Error> {
        if let Some(gateway) = self.shared.as_ref().and_then(|shared| shared.gateway()) {
            gateway.close(at..at.offset(len));
        }
        let mut pages = self.pages.lock();
        for offset in (0..len).step_by(self.page_size as usize) {
            pages.remove(&at.offset(offset).0);
        }
        Ok(())
    }

    fn lookup(&self, at: BusAddr) -> Option<PhysAddr> {
        self.entry(at.0).map(|(run, _)| run.start)
    }
}
