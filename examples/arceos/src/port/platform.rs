//! busdma's `Platform`.

use core::{
    arch::asm,
    hint::spin_loop,
    ptr::NonNull,
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Release},
    },
};

use ax_runtime::{
    hal::{
        cpu::interrupt,
        mem::{self, DCacheOp},
    },
    task::sync::PreemptIrqSaveGuard,
};
use axklib::{DmaCoherentMappingOutcome as Outcome, klib};
use busdma::{
    Error, PhysAddr,
    port::{CacheOp, Caching, MemoryRequest, Platform, Region, Run},
};

const PAGE: usize = 4096;

/// ArceOS's own spin locks keep the scheduler's books, for hundreds of instructions. Nothing under this one
/// calls the scheduler, so masking interrupts is enough to hold off preemption.
static LOCKED: AtomicBool = AtomicBool::new(false);

pub struct Memory {
    /// The start and size of each range that the heap has. It is mapped `offset` higher.
    ram: &'static [(usize, usize)],
    offset: usize,
}

impl Memory {
    pub fn new() -> Self {
        let ram = mem::phys_ram_ranges();
        let offset = mem::phys_to_virt(ram[0].0.into()).as_usize() - ram[0].0;
        Self { ram, offset }
    }
}

/// For the kernel's image and uncached aliases: ArceOS has no public walk of its page tables.
fn ask_the_mmu(address: usize) -> Option<Run> {
    let result: u64;
    let _masked = PreemptIrqSaveGuard::new();
    // SAFETY: it changes only `PAR_EL1`, which nothing else uses while interrupts are masked.
    unsafe { asm!("at s1e1r, {}", "isb", "mrs {}, par_el1", in(reg) address, out(reg) result) };
    let start = PhysAddr(result & 0xffff_ffff_f000).offset(address % PAGE);
    Run::new(start, PAGE - address % PAGE).filter(|_| result & 1 == 0)
}

// SAFETY: the translations are the kernel's own, its page allocator gives each page out once, and the lock
// masks interrupts and preemption.
unsafe impl Platform for Memory {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        let linear = address.addr().wrapping_sub(self.offset);
        let mut ranges = self.ram.iter();
        match ranges.find(|(start, size)| linear.wrapping_sub(*start) < *size) {
            Some((start, size)) => Run::new(PhysAddr(linear as u64), start + size - linear),
            None => ask_the_mmu(address.addr()),
        }
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        NonNull::new(mem::phys_to_virt((address.0 as usize).into()).as_mut_ptr())
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (bytes, alignment) = (request.size(), PAGE.max(request.alignment() as usize));
        let (full, pages) = (Error::OutOfMemory { bytes }, bytes.div_ceil(PAGE));
        let pointer = klib::dma_alloc_pages(request.highest().0, pages, alignment).or(Err(full))?;
        let start = PhysAddr((pointer.addr().get() - self.offset) as u64);
        if request.caching() == Caching::Normal || request.device_snoops() {
            return Ok(Region::new(pointer, start, pages * PAGE));
        }
        match klib::mem_map_dma_coherent_uncached(pointer, pages * PAGE) {
            Outcome::Mapped(alias) => return Ok(Region::new(alias, start, pages * PAGE).coherent()),
            Outcome::NotStarted(_) => klib::dma_dealloc_pages(pointer, pages),
            // Some CPU may have the alias, so the pages can never be used again.
            Outcome::StateUncertain(_) => {}
        }
        Err(full)
    }

    unsafe fn free(&self, region: Region) {
        let unmap_alias = || klib::mem_unmap_dma_coherent(region.pointer(), region.size());
        if (!region.is_coherent() || unmap_alias().is_ok())
            && let Some(pages) = self.to_virtual(region.start())
        {
            klib::dma_dealloc_pages(pages, region.size() / PAGE);
        }
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        let op = match op {
            CacheOp::Clean => DCacheOp::Clean,
            CacheOp::Invalidate => DCacheOp::Invalidate,
            CacheOp::CleanAndInvalidate => DCacheOp::CleanInvalidate,
        };
        let start = mem::phys_to_virt((run.start.0 as usize).into());
        mem::dcache_range(op, start, run.len.get());
    }

    fn lock(&self) -> usize {
        let were_enabled = interrupt::irqs_enabled();
        interrupt::disable_irqs();
        while LOCKED.swap(true, Acquire) {
            spin_loop();
        }
        were_enabled.into()
    }

    unsafe fn unlock(&self, were_enabled: usize) {
        LOCKED.store(false, Release);
        if were_enabled != 0 {
            interrupt::enable_irqs();
        }
    }
}
