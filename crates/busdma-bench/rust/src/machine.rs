//! A machine with a one-level page table, a spin lock and no device.

use std::{
    alloc::{Layout, alloc_zeroed},
    ptr::{self, NonNull},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::*},
};

use busdma::{
    BusAddr, Direction, Error, PhysAddr,
    port::{CacheOp, Iommu, MemoryRequest, Platform, Region, Run},
};

pub(crate) const PAGE: usize = 4096;
/// The first half holds drivers' buffers, and the second is for `allocate`.
const PAGES: usize = 1 << 16;
const HALF: usize = PAGES / 2 * PAGE;
const LOW_MEMORY: u64 = 128 << 20;
/// Where the buffers' frames start.
pub(crate) const BELOW_4G: u64 = 1 << 30;
pub(crate) const ABOVE_4G: u64 = 8 << 30;
/// The step from a page's frame to the next page's, in pairs of frames, and its inverse modulo `PAGES / 2`.
const SCATTER: usize = 7919;
const GATHER: usize = 20495;

/// Seeded numbers, the same as `../c` draws.
pub(crate) struct Dice(pub(crate) u64);

impl Dice {
    pub(crate) fn below(&mut self, limit: usize) -> usize {
        self.0 = (self.0.wrapping_mul(6364136223846793005)).wrapping_add(1442695040888963407);
        (self.0 >> 33) as usize % limit
    }
}

#[repr(align(128))]
struct OwnLine<T>(T);

pub(crate) struct Machine {
    table: [u64; PAGES],
    base: usize,
    used: AtomicUsize,
    lock: OwnLine<AtomicBool>,
}

/// Hands out the buffers' half, front to back.
pub(crate) struct Ram(&'static mut [u8]);

impl Ram {
    pub(crate) fn take(&mut self, len: usize) -> &'static mut [u8] {
        let (front, rest) = std::mem::take(&mut self.0).split_at_mut(len);
        self.0 = rest;
        front.fill(1);
        front
    }
}

/// Places the buffers from `first_frame` up, so that no two of their pages are neighbours.
pub(crate) fn boot(first_frame: u64) -> (Machine, Ram) {
    // The allocator gives zeros for free only at a small alignment, so take twice as much and align it.
    // SAFETY: the layout is not empty.
    let block = unsafe { alloc_zeroed(Layout::new::<[u8; 4 * HALF]>()) };
    assert!(!block.is_null(), "no memory for the machine");
    let base = block.map_addr(|it| it.next_multiple_of(2 * HALF));
    let table = std::array::from_fn(|page| match page.checked_sub(PAGES / 2) {
        Some(low) => LOW_MEMORY + (low * PAGE) as u64,
        None => first_frame + (page * SCATTER % (PAGES / 2) * 2 * PAGE) as u64,
    });
    let machine = Machine {
        table,
        base: base.expose_provenance(),
        used: AtomicUsize::new(0),
        lock: OwnLine(AtomicBool::new(false)),
    };
    // SAFETY: the block is zeroed and never freed, and `allocate` gives out only the other half.
    let buffers = unsafe { std::slice::from_raw_parts_mut(base, HALF) };
    (machine, Ram(buffers))
}

// SAFETY: no device uses the addresses, `to_virtual` undoes the page table, and the memory and the
// lock are real.
unsafe impl Platform for Machine {
    fn page_size(&self) -> usize {
        PAGE
    }

    #[inline]
    fn translate(&self, address: *const u8, _: usize) -> Option<Run> {
        let (frame, within) = (
            self.table[address.addr() / PAGE % PAGES],
            address.addr() % PAGE,
        );
        Run::new(PhysAddr(frame | within as u64), PAGE - within)
    }

    #[inline]
    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        // Low memory starts `HALF` bytes up, just as it does in the block.
        let offset = match address.0 as usize {
            low if address.0 < BELOW_4G => low,
            high => high / (2 * PAGE) * GATHER % (PAGES / 2) * PAGE + high % PAGE,
        };
        NonNull::new(ptr::with_exposed_provenance_mut(self.base + offset))
    }

    /// A stack: only the latest allocation can be given back. One thread allocates.
    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (bytes, alignment) = (request.size(), PAGE.max(request.alignment() as usize));
        let at = (self.used.load(Relaxed) + alignment - 1) & !(alignment - 1);
        let pointer = NonNull::new(ptr::with_exposed_provenance_mut(self.base + HALF + at));
        let pointer = pointer.filter(|_| at + bytes <= HALF);
        let pointer = pointer.ok_or(Error::OutOfMemory { bytes })?;
        self.used.store(at + bytes, Relaxed);
        Ok(Region::new(
            pointer,
            PhysAddr(LOW_MEMORY + at as u64),
            bytes,
        ))
    }

    unsafe fn free(&self, region: Region) {
        let at = (region.start().0 - LOW_MEMORY) as usize;
        if at + region.size() == self.used.load(Relaxed) {
            self.used.store(at, Relaxed);
        }
    }

    unsafe fn maintain(&self, _: CacheOp, _: Run) {}

    fn lock(&self) -> usize {
        while self.lock.0.swap(true, Acquire) {
            while self.lock.0.load(Relaxed) {
                std::hint::spin_loop();
            }
        }
        0
    }

    unsafe fn unlock(&self, _: usize) {
        self.lock.0.store(false, Release);
    }
}

pub(crate) struct EmptyIommu;

// SAFETY: there is no device for it to confine.
unsafe impl Iommu for EmptyIommu {
    unsafe fn map(&self, _: BusAddr, _: Run, _: Direction) -> Result<(), Error> {
        Ok(())
    }

    unsafe fn unmap(&self, _: BusAddr, _: usize) -> Result<(), Error> {
        Ok(())
    }

    fn lookup(&self, _: BusAddr) -> Option<PhysAddr> {
        None
    }
}
