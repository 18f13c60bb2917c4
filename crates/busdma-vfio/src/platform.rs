//! A Linux process as a busdma platform.

use std::ptr::{self, NonNull};

use busdma::{
    Error, PhysAddr,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
};
use parking_lot::{RawMutex, lock_api::RawMutex as _};

use crate::pages::{self, Pages};

/// VFIO maps by virtual address, so those serve as the physical ones, and all memory is contiguous.
pub(crate) struct Process(RawMutex);

impl Process {
    pub(crate) fn new() -> Self {
        Self(RawMutex::INIT)
    }
}

// SAFETY: the container takes the addresses that `translate` gives. Interrupt handlers run on
// threads, so a mutex keeps them out.
unsafe impl Platform for Process {
    fn page_size(&self) -> usize {
        pages::page_size()
    }

    #[inline]
    fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
        Run::new(PhysAddr(address.expose_provenance() as u64), len)
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        NonNull::new(ptr::with_exposed_provenance_mut(address.0.try_into().ok()?))
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let bytes = request.size();
        let alignment = request
            .alignment()
            .try_into()
            .or(Err(Error::OutOfMemory { bytes }))?;
        Pages::allocate(bytes, alignment).map(Pages::into_region)
    }

    unsafe fn free(&self, region: Region) {
        // SAFETY: it came from `allocate`.
        drop(unsafe { Pages::from_region(region) });
    }

    /// VFIO offers only devices that snoop the caches.
    unsafe fn maintain(&self, _: CacheOp, _: Run) {}

    fn lock(&self) -> usize {
        self.0.lock();
        0
    }

    unsafe fn unlock(&self, _: usize) {
        // SAFETY: the caller holds it.
        unsafe { self.0.unlock() }
    }
}
