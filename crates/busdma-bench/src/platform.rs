//! A coherent machine that looks pages up in a table, and has a real lock.

use std::{
    alloc::{Layout, alloc},
    ptr::NonNull,
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Release},
    },
};

use busdma::{
    Error, PhysAddr,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
};

pub(crate) const PAGE: usize = 4096;

/// Memory that stays for the life of the program.
pub(crate) fn pages(count: usize) -> &'static mut [u8] {
    let layout = Layout::from_size_align(count * PAGE, PAGE).expect("a small size");
    // SAFETY: the layout is not empty, and the memory is filled before it is lent.
    unsafe {
        let start = NonNull::new(alloc(layout)).expect("memory");
        start.write_bytes(1, layout.size());
        NonNull::slice_from_raw_parts(start, layout.size()).as_mut()
    }
}

pub(crate) struct Table {
    base: usize,
    /// For each page: its physical address, and the bytes that are contiguous from there.
    entries: Box<[(u64, usize)]>,
    locked: AtomicBool,
}

impl Table {
    /// Places `memory` above 4 GiB, in one piece or with a gap after each page.
    pub(crate) fn new(memory: &[u8], contiguous: bool) -> Self {
        let entry = |offset: usize| match contiguous {
            true => ((8 << 30) + offset as u64, memory.len() - offset),
            false => ((8 << 30) + 2 * offset as u64, PAGE),
        };
        let entries = (0..memory.len()).step_by(PAGE).map(entry).collect();
        Self {
            base: memory.as_ptr().addr(),
            entries,
            locked: AtomicBool::new(false),
        }
    }
}

// SAFETY: no device exists, bounce memory is real, and so is the lock.
unsafe impl Platform for Table {
    fn page_size(&self) -> usize {
        PAGE
    }

    #[inline]
    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        let &(page, len) = self
            .entries
            .get(address.addr().wrapping_sub(self.base) / PAGE)?;
        let offset = address.addr() % PAGE;
        Run::new(PhysAddr(page).offset(offset), len - offset)
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (bytes, memory) = (request.size(), pages(request.size().div_ceil(PAGE)));
        let start = request
            .place(PhysAddr(1 << 20)..=PhysAddr(1 << 30))
            .ok_or(Error::OutOfMemory { bytes })?;
        Ok(Region::new(NonNull::from(memory).cast(), start, bytes))
    }

    unsafe fn free(&self, _region: Region) {}

    unsafe fn maintain(&self, _op: CacheOp, _run: Run) {}

    fn lock(&self) -> usize {
        while self.locked.swap(true, Acquire) {
            std::hint::spin_loop();
        }
        0
    }

    unsafe fn unlock(&self, _saved: usize) {
        self.locked.store(false, Release);
    }
}
