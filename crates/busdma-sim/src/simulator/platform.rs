//! The port of busdma to a simulated machine.

use std::ptr::{self, NonNull};

use busdma::{
    Error, PhysAddr,
    port::{AddressSpace, CacheOp, MemoryRequest, Platform, Region, Run},
};
use parking_lot::{RawMutex, lock_api::RawMutex as _};

use super::state::Simulator;

pub(crate) struct SimPlatform {
    simulator: Simulator,
    lock: RawMutex,
}

impl SimPlatform {
    pub(crate) fn new(simulator: Simulator) -> Self {
        let lock = RawMutex::INIT;
        Self { simulator, lock }
    }
}

// SAFETY: simulated devices go through the same tables, and the lock is a real one.
unsafe impl Platform for SimPlatform {
    fn page_size(&self) -> usize {
        self.simulator.spec.page_size as usize
    }

    fn cache_line(&self) -> usize {
        self.simulator.spec.cache_line as usize
    }

    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        self.simulator
            .memory()
            .translate(address.expose_provenance())
    }

    /// Every address space of a simulated machine is the process's own.
    fn translate_in(&self, _space: AddressSpace, address: usize, _len: usize) -> Option<Run> {
        self.simulator.memory().translate(address)
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        let backing = self.simulator.memory().backing(address.0)?;
        NonNull::new(ptr::with_exposed_provenance_mut(backing.host))
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        self.simulator.memory().allocate(request)
    }

    unsafe fn free(&self, region: Region) {
        // SAFETY: the caller is done with it.
        unsafe { self.simulator.memory().free(region) }
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        self.simulator.maintain(op, run);
    }

    fn barrier(&self) {
        busdma::port::barrier();
        self.simulator.platform_barrier();
    }

    fn lock(&self) -> usize {
        self.lock.lock();
        0
    }

    unsafe fn unlock(&self, _saved: usize) {
        // SAFETY: the caller holds it.
        unsafe { self.lock.unlock() }
    }
}
