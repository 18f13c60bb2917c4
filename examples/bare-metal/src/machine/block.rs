//! A part of the address space.

use core::ptr::{self, NonNull};

use busdma_device::Mmio;

/// The page tables have one level, so each entry maps this much.
pub const GIB: usize = 1 << 30;

/// Addresses that are mapped for good.
#[derive(Clone, Copy)]
pub struct Block {
    pub address: usize,
    pub physical: u64,
    pub size: usize,
}

impl Block {
    /// One entry's worth. Both places are counted in GiB.
    pub(super) const fn new(address: usize, physical: usize) -> Self {
        Self {
            address: address * GIB,
            physical: (physical * GIB) as u64,
            size: GIB,
        }
    }

    pub fn pointer(self) -> NonNull<u8> {
        pointer(self.address)
    }
}

pub fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("nothing lies at address 0")
}

/// The registers at a physical address, which is their virtual one too.
///
/// # Safety
///
/// `devices` are mapped as device memory.
pub(super) unsafe fn registers(devices: &[Block], address: usize, size: usize) -> Mmio {
    let holds = |it: &Block| address >= it.address && address + size <= it.address + it.size;
    assert!(address.is_multiple_of(8) && devices.iter().any(holds));
    // SAFETY: the range is aligned and within `devices`, as asserted, and they are mapped, as required.
    unsafe { Mmio::new(pointer(address), size) }
}
