//! The `Platform` that docs/porting.md shows, on a stand-in for the kernel.

use core::{cell::UnsafeCell, ptr::NonNull};

use busdma::{
    Bus, Error, PhysAddr, Tag,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
};
use kernel::{DIRECT_MAP, IrqGuard, IrqLock, PAGE, RAM};

struct Machine;

static LOCK: IrqLock = IrqLock::new();
static HELD: Stash = Stash(UnsafeCell::new(None));

/// Where the lock's guard waits between `lock` and `unlock`.
struct Stash(UnsafeCell<Option<IrqGuard<'static>>>);

// SAFETY: only the lock's holder reaches it, and that thread takes the guard out again.
unsafe impl Sync for Stash {}

// SAFETY: the translations are the kernel's own, its allocator gives each page out once, and its lock
// keeps out other CPUs, interrupts and preemption.
unsafe impl Platform for Machine {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        let physical = address.addr().wrapping_sub(DIRECT_MAP);
        let len = RAM.contains(&physical).then(|| RAM.end - physical)?;
        Run::new(PhysAddr(physical as u64), len)
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let bytes = request.size();
        let (pages, alignment) = (bytes.div_ceil(PAGE), request.alignment().max(PAGE as u64));
        let pointer: NonNull<u8> = kernel::alloc_pages(pages, alignment, request.highest().0)
            .ok_or(Error::OutOfMemory { bytes })?;
        let start = PhysAddr((pointer.addr().get() - DIRECT_MAP) as u64);
        Ok(Region::new(pointer, start, pages * PAGE))
    }

    unsafe fn free(&self, region: Region) {
        // SAFETY: these are the pages that `allocate` took, and nothing uses them now.
        unsafe { kernel::free_pages(region.pointer(), region.size() / PAGE) }
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        // SAFETY: the run is allocated RAM, and busdma discards only lines that nobody needs.
        unsafe { kernel::maintain_cache(op, run.start.0 as usize + DIRECT_MAP, run.len.get()) }
    }

    fn lock(&self) -> usize {
        let guard = LOCK.lock();
        // SAFETY: the lock is held, so nothing else reaches the stash.
        unsafe { *HELD.0.get() = Some(guard) };
        0
    }

    unsafe fn unlock(&self, _saved: usize) {
        // SAFETY: the lock is held until its guard has left the stash.
        drop(unsafe { HELD.0.get().replace(None) });
    }
}

/// The parent tag for the drivers of a bus whose devices do not snoop the caches.
fn bus_tag() -> Result<Tag, Error> {
    Bus::builder(Machine).noncoherent().build()
}

#[test]
fn the_porting_guides_platform_conforms() {
    let (tag, kernel) = (bus_tag().unwrap(), kthread::Kernel::global());
    let outcome = busdma::port::conformance::run_with_threads(&tag, kernel);
    assert_eq!(outcome, Ok(()));
}

/// The process's address space stands for RAM, and nothing is cached.
mod kernel {
    use std::{
        ops::Range,
        ptr::{self, NonNull},
        sync::{LazyLock, Mutex, MutexGuard},
    };

    use busdma::port::CacheOp;

    pub(super) const PAGE: usize = 4096;
    pub(super) const DIRECT_MAP: usize = ALIGNMENT;
    pub(super) const RAM: Range<usize> = 0..usize::MAX - DIRECT_MAP;

    pub(super) struct IrqLock(Mutex<()>);
    pub(super) type IrqGuard<'a> = MutexGuard<'a, ()>;

    impl IrqLock {
        pub(super) const fn new() -> Self {
            Self(Mutex::new(()))
        }

        pub(super) fn lock(&self) -> IrqGuard<'_> {
            self.0.lock().unwrap()
        }
    }

    const ALIGNMENT: usize = 8 * PAGE;
    const BLOCKS: usize = 16;
    static TAKEN: Mutex<[bool; BLOCKS]> = Mutex::new([false; BLOCKS]);
    static MEMORY: LazyLock<usize> = LazyLock::new(|| {
        let bytes = vec![0_u8; (BLOCKS + 1) * ALIGNMENT].leak().as_mut_ptr();
        bytes.expose_provenance().next_multiple_of(ALIGNMENT)
    });

    /// Gives a block of eight pages. It cannot keep below an address, which busdma allows for.
    pub(super) fn alloc_pages(pages: usize, _alignment: u64, _highest: u64) -> Option<NonNull<u8>> {
        let mut taken = TAKEN.lock().unwrap();
        let block = taken.iter().position(|it| !it).filter(|_| pages <= 8)?;
        taken[block] = true;
        NonNull::new(ptr::with_exposed_provenance_mut(
            *MEMORY + block * ALIGNMENT,
        ))
    }

    pub(super) unsafe fn free_pages(pointer: NonNull<u8>, _pages: usize) {
        TAKEN.lock().unwrap()[(pointer.addr().get() - *MEMORY) / ALIGNMENT] = false;
    }

    pub(super) unsafe fn maintain_cache(_op: CacheOp, _address: usize, _len: usize) {}
}
