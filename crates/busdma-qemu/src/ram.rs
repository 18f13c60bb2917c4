//! QEMU's RAM, and the part of it that is the bridge's own.

use std::{
    fs::File,
    io,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use busdma_sim::external::{FRAME, GATEWAY_MEMORY};
use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

/// An empty file that has no name, and cannot shrink.
pub(crate) fn create() -> io::Result<File> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let ram = memfd_create("busdma-ram", flags)?;
    fcntl_add_seals(&ram, SealFlags::SHRINK)?;
    Ok(ram.into())
}

/// The RAM that the machine leaves alone, for page tables and interrupt messages. Nothing is ever freed.
pub(crate) struct OwnMemory {
    mapping: MmapRaw,
    next: AtomicU64,
}

impl OwnMemory {
    pub(crate) fn new(ram: &File) -> io::Result<Self> {
        let mapping = MmapOptions::new()
            .offset(GATEWAY_MEMORY.start)
            .len((GATEWAY_MEMORY.end - GATEWAY_MEMORY.start) as usize)
            .map_raw(ram)?;
        let next = AtomicU64::new(GATEWAY_MEMORY.start);
        Ok(Self { mapping, next })
    }

    /// The address of zeroed pages.
    pub(crate) fn allocate(&self, bytes: u64) -> Option<u64> {
        let bytes = bytes.next_multiple_of(FRAME);
        let start = self.next.fetch_add(bytes, Relaxed);
        (start + bytes <= GATEWAY_MEMORY.end).then_some(start)
    }

    /// [`allocate`](Self::allocate), for the few pages that are taken before any is mapped.
    pub(crate) fn allocate_at_start(&self, bytes: u64) -> u64 {
        self.allocate(bytes).expect("a gigabyte is still free")
    }

    pub(crate) fn word(&self, address: u64) -> &AtomicU64 {
        assert!(GATEWAY_MEMORY.contains(&address) && address.is_multiple_of(8));
        let offset = (address - GATEWAY_MEMORY.start) as usize;
        // SAFETY: it is aligned and mapped, and this process reaches it in no other way.
        unsafe { AtomicU64::from_ptr(self.mapping.as_mut_ptr().add(offset).cast()) }
    }
}
