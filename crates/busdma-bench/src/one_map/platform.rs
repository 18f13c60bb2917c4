//! A machine that looks pages up in a table, and has a real lock.

use std::{
    alloc::{Layout, alloc},
    ptr::NonNull,
    sync::atomic::{
        AtomicBool, AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use busdma::{
    Error, PhysAddr,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
};
use busdma_bench::machine::PAGE;

/// The pages that the table covers. Addresses wrap around it.
pub(crate) const TABLE_PAGES: usize = 256;

/// The barriers of every machine that counts them.
pub(crate) static BARRIERS: AtomicU64 = AtomicU64::new(0);

/// Memory that stays for the life of the program, and takes no room until it is touched.
pub(crate) fn untouched(bytes: usize) -> NonNull<u8> {
    let layout = Layout::from_size_align(bytes.max(1), PAGE).expect("a possible size");
    // SAFETY: the layout is not empty.
    NonNull::new(unsafe { alloc(layout) }).expect("memory")
}

pub(crate) fn pages(count: usize) -> &'static mut [u8] {
    let start = untouched(count * PAGE);
    // SAFETY: the memory is ours, and is filled before it is lent.
    unsafe {
        start.write_bytes(1, count * PAGE);
        NonNull::slice_from_raw_parts(start, count * PAGE).as_mut()
    }
}

/// With `CONTIGUOUS`, memory lies in one piece and is reported as one run.
pub(crate) struct Machine<const CONTIGUOUS: bool, const COUNTS_BARRIERS: bool> {
    frames: [u64; TABLE_PAGES],
    locked: AtomicBool,
    /// DMA memory is never used again.
    next_free: AtomicU64,
}

pub(crate) type Scattered = Machine<false, false>;

impl<const CONTIGUOUS: bool, const COUNTS_BARRIERS: bool> Machine<CONTIGUOUS, COUNTS_BARRIERS> {
    /// Places `memory` above 4 GiB, in one piece or with a gap after each page.
    pub(crate) fn new(memory: &[u8]) -> Self {
        let stride = if CONTIGUOUS { PAGE } else { 2 * PAGE };
        let mut frames = std::array::from_fn(|page| (8 << 30) + (page * stride) as u64);
        frames.rotate_right(memory.as_ptr().addr() / PAGE % TABLE_PAGES);
        Self {
            frames,
            locked: AtomicBool::new(false),
            next_free: AtomicU64::new(1 << 20),
        }
    }
}

// SAFETY: no device exists, bounce memory is real, and so is the lock.
unsafe impl<const CONTIGUOUS: bool, const COUNTS_BARRIERS: bool> Platform
    for Machine<CONTIGUOUS, COUNTS_BARRIERS>
{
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
        let bytes = request.size();
        let free = PhysAddr(self.next_free.fetch_add(bytes as u64, Relaxed));
        let start = request.place(free..=free.offset(bytes - 1));
        let start = start.ok_or(Error::OutOfMemory { bytes })?;
        Ok(Region::new(untouched(bytes), start, bytes))
    }

    unsafe fn free(&self, _region: Region) {}

    unsafe fn maintain(&self, _op: CacheOp, _run: Run) {}

    #[inline]
    fn barrier(&self) {
        if COUNTS_BARRIERS {
            BARRIERS.fetch_add(1, Relaxed);
        }
        busdma::port::barrier();
    }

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
