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

/// The pages that the table covers. Addresses wrap around it.
pub(crate) const TABLE_PAGES: usize = 256;

/// With `CONTIGUOUS`, memory lies in one piece and is reported as one run.
pub(crate) struct Table<const CONTIGUOUS: bool> {
    frames: [u64; TABLE_PAGES],
    locked: AtomicBool,
}

impl<const CONTIGUOUS: bool> Table<CONTIGUOUS> {
    /// Places `memory` above 4 GiB, in one piece or with a gap after each page.
    pub(crate) fn new(memory: &[u8]) -> Self {
        let stride = if CONTIGUOUS { PAGE } else { 2 * PAGE };
        let mut frames = std::array::from_fn(|page| (8 << 30) + (page * stride) as u64);
        frames.rotate_right(memory.as_ptr().addr() / PAGE % TABLE_PAGES);
        Self {
            frames,
            locked: AtomicBool::new(false),
        }
    }
}

// SAFETY: no device exists, bounce memory is real, and so is the lock.
unsafe impl<const CONTIGUOUS: bool> Platform for Table<CONTIGUOUS> {
    fn page_size(&self) -> usize {
        PAGE
    }

    #[inline]
    fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
        let frame = self.frames[address.addr() / PAGE % TABLE_PAGES];
        let offset = address.addr() % PAGE;
        let len = if CONTIGUOUS { len } else { PAGE - offset };
        Run::new(PhysAddr(frame).offset(offset), len)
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
