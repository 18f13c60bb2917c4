//! The ready-made parts of a port, and the conformance suite.

use std::{
    cell::{Cell, RefCell},
    ptr::{self, NonNull},
};

use busdma::{
    Bus, Errno, Error, PhysAddr, Tag,
    port::{
        Cache, CacheOp, Caching, LinearPlatform, LinearPlatformBuilder, Lines, MemoryRequest,
        Platform, Region, Run, conformance,
    },
    raw::{MemoryOptions, RawMemory},
    source::Fragment,
};
use kthread::Kernel;

use crate::rig::{segments_of, spans};

const PAGE: usize = 4096;
const MIB: usize = 1 << 20;
const CACHED: u64 = 0x4000_0000;
const UNCACHED: u64 = 0x2000_0000;
/// The process's own pages lie this far above their virtual addresses.
const HIGH: u64 = 1 << 32;

thread_local! {
    static MASKED: Cell<usize> = const { Cell::new(0) };
    static MAINTAINED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

fn builder(cache: Cache) -> LinearPlatformBuilder {
    LinearPlatform::builder(cache, || MASKED.replace(1), |saved| MASKED.set(saved))
}

pub(crate) fn recording_cache() -> Cache {
    let record =
        |_, lines: Lines| MAINTAINED.with_borrow_mut(|it| it.extend(lines.map(|line| line.addr())));
    // SAFETY: no device is involved.
    unsafe { Cache::custom(64, record) }
}

/// Fresh memory that lives for good, said to lie at `start`.
fn memory(start: u64, size: usize) -> Region {
    let bytes = vec![0_u8; size + PAGE].leak();
    let skip = bytes.as_ptr().align_offset(PAGE);
    Region::new(
        NonNull::from(&mut bytes[skip..]).cast(),
        PhysAddr(start),
        size,
    )
}

/// Addresses that are never used as memory.
fn addresses(pointer: usize, start: u64, size: usize) -> Region {
    let pointer = NonNull::new(ptr::with_exposed_provenance_mut(pointer)).unwrap();
    Region::new(pointer, PhysAddr(start), size)
}

/// The process's address space as RAM, but for two regions of DMA memory.
pub(crate) fn linear(cache: Cache) -> LinearPlatform {
    let dma = [memory(CACHED, MIB), memory(UNCACHED, MIB).coherent()];
    let mut holes = dma.each_ref().map(|region| region.pointer().addr().get());
    holes.sort_unstable();
    let banks = [
        (PAGE, holes[0]),
        (holes[0] + MIB, holes[1]),
        (
            holes[1] + MIB,
            usize::try_from(1_u64 << 63).unwrap_or(usize::MAX),
        ),
    ];
    let builder = banks
        .into_iter()
        .filter(|(from, to)| from < to)
        .fold(builder(cache), |it, (from, to)| {
            it.ram(addresses(from, HIGH + from as u64, to - from))
        });
    // SAFETY: no device is involved, and the DMA memory is the platform's alone.
    unsafe {
        dma.into_iter()
            .fold(builder, LinearPlatformBuilder::dma_memory)
            .build()
    }
    .unwrap()
}

fn noncoherent(platform: impl Platform) -> Tag {
    Bus::builder(platform).noncoherent().build().unwrap()
}

#[test]
fn the_linear_platform_conforms() {
    #[cfg(any(target_arch = "aarch64", target_arch = "x86_64"))]
    let cache = Cache::detect();
    #[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64")))]
    let cache = recording_cache();
    let tag = noncoherent(linear(cache));
    assert_eq!(
        conformance::run_with_threads(&tag, Kernel::global()),
        Ok(())
    );
    let shifted = Bus::builder(linear(cache))
        .offset(-0x1000_0000)
        .build()
        .unwrap();
    assert_eq!(conformance::run(&shifted), Ok(()));
}

#[test]
fn every_simulated_machine_conforms() {
    busdma_sim::on_every_machine(|machine| {
        assert_eq!(
            conformance::run_with_threads(machine.tag(), machine.kernel()),
            Ok(())
        );
    });
}

#[test]
fn uncached_memory_goes_only_to_requests_that_need_it() {
    let tag = noncoherent(linear(recording_cache()));
    let snooping = Tag::builder(&tag).coherent().build().unwrap();
    let allocate = |tag: &Tag, caching, size| {
        RawMemory::new(tag, MemoryOptions::new().caching(caching).size(size))
    };
    let start = |tag: &Tag, caching| {
        let memory = allocate(tag, caching, 64).unwrap();
        // SAFETY: no device is involved.
        unsafe {
            let start = memory.load(.., busdma::Direction::ToDevice).unwrap()[0]
                .addr
                .0;
            memory.free();
            start
        }
    };
    assert_eq!(start(&tag, Caching::Normal), CACHED);
    assert_eq!(start(&tag, Caching::Coherent), UNCACHED);
    assert_eq!(start(&snooping, Caching::Coherent), CACHED);
    assert_eq!(start(&snooping, Caching::Uncached), UNCACHED);

    let all_uncached = allocate(&tag, Caching::Coherent, MIB).unwrap();
    assert!(all_uncached.is_coherent());
    assert!(!allocate(&tag, Caching::Coherent, 64).unwrap().is_coherent());
    drop(all_uncached);
    let _all_cached = allocate(&tag, Caching::Normal, MIB).unwrap();
    assert_eq!(
        allocate(&tag, Caching::Normal, 64).unwrap_err().errno(),
        Errno::ENOMEM
    );
}

#[test]
fn maintenance_visits_each_cached_line_that_a_run_touches() {
    let platform = builder(recording_cache())
        .ram(addresses(0x10_0000, 0x1000, 0x2000))
        .ram(addresses(0x50_0000, 0x3000, 0x1000))
        .dma_memory(addresses(0x90_0040, 0x2040, 0xf80).coherent());
    // SAFETY: nothing reaches memory through these addresses.
    unsafe {
        let run = Run::new(PhysAddr(0x1fff), 0x1042).unwrap();
        platform.build().unwrap().maintain(CacheOp::Clean, run);
        recording_cache().maintain(CacheOp::Clean, ptr::without_provenance(0x1234), 0);
    }
    assert_eq!(
        MAINTAINED.take(),
        [0x10_0fc0, 0x10_1000, 0x10_1fc0, 0x50_0000, 0x50_0040]
    );
}

#[test]
fn a_translation_ends_with_its_region() {
    // SAFETY: nothing reaches memory through these addresses.
    let platform = unsafe {
        builder(Cache::none())
            .ram(addresses(0x8000, HIGH, PAGE))
            .build()
    }
    .unwrap();
    let translate = |address| platform.translate(ptr::without_provenance(address), 100);
    assert_eq!(translate(0x8fff), Run::new(PhysAddr(HIGH + 0xfff), 1));
    assert_eq!((translate(0x7fff), translate(0x9000)), (None, None));
    assert_eq!(platform.to_virtual(PhysAddr(HIGH + 0x1000)), None);
}

#[test]
fn the_lock_masks_interrupts_while_it_is_held() {
    let platform = linear(recording_cache());
    for before in [0, 1] {
        MASKED.set(before);
        let saved = platform.lock();
        assert_eq!(MASKED.get(), 1);
        // SAFETY: it has just been taken.
        unsafe { platform.unlock(saved) };
        assert_eq!(MASKED.get(), before);
    }
}

#[test]
fn of_a_run_that_starts_below_the_bus_only_that_part_is_bounced() {
    let ram = memory(0, 2 * PAGE);
    let buffer = Fragment::new(ram.pointer().as_ptr(), 2 * PAGE);
    let platform = builder(recording_cache()).ram(ram);
    // SAFETY: no device is involved, and the DMA memory is the platform's alone.
    let platform = unsafe { platform.dma_memory(memory(CACHED, MIB)).build() }.unwrap();
    let bus = Bus::builder(platform)
        .offset(-(PAGE as i64))
        .bounce_pages(4);
    let segments = segments_of(&bus.build().unwrap(), buffer).unwrap();
    let last_of_the_pool = CACHED + 2 * PAGE as u64;
    assert_eq!(spans(&segments), [(last_of_the_pool, PAGE), (0, PAGE)]);
}

/// A bus whose only memory is `size` bytes of DMA memory at `start`, and the CPU's address of those.
fn bus_with_heap(start: u64, size: usize) -> (Tag, usize) {
    let heap = memory(start, size);
    let base = heap.pointer().addr().get();
    // SAFETY: no device is involved, and the DMA memory is the platform's alone.
    let platform = unsafe { builder(recording_cache()).dma_memory(heap).build() }.unwrap();
    (Bus::builder(platform).build().unwrap(), base)
}

#[test]
fn the_allocator_agrees_with_a_scan_at_either_end_of_the_address_space() {
    const LINES: usize = 192;
    for start in [0, 0_u64.wrapping_sub(64 * LINES as u64)] {
        let (root, base) = bus_with_heap(start, 64 * LINES);
        let aligned = Tag::builder(&root).alignment(8 * 64).build().unwrap();
        let (mut is_free, mut live, mut seed) = ([true; LINES], Vec::new(), 1_u64);
        let mut below = |limit: usize| {
            seed = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(1);
            (seed >> 33) as usize % limit
        };
        for _ in 0..10_000 {
            let ((tag, step), len) = ([(&root, 1), (&aligned, 8)][below(2)], 1 + below(5));
            let fits = |at: &usize| !is_free[*at..][..len].contains(&false);
            let places = Vec::from_iter((0..=LINES - len).step_by(step).filter(fits));
            let memory = RawMemory::new(tag, MemoryOptions::new().size(64 * len));
            assert_eq!(memory.is_ok(), !places.is_empty());
            if let Ok(memory) = memory {
                // An aligned block may pass over a tight gap, and any other takes the lowest.
                let at = (memory.pointer().addr().get() - base) / 64;
                assert!(at == places[0] || (step > 1 && places.contains(&at)));
                is_free[at..at + len].fill(false);
                live.push((at..at + len, memory));
            }
            if below(4) != 0 && !live.is_empty() {
                is_free[live.swap_remove(below(live.len())).0].fill(true);
            }
        }
    }
}

/// A tree that became a list would overflow this stack.
#[test]
fn the_allocator_needs_little_stack_when_memory_comes_and_goes_in_order() {
    let fill_and_empty = || {
        let (root, _) = bus_with_heap(CACHED, 64 * 4096);
        let allocate = || RawMemory::new(&root, MemoryOptions::new().size(64)).ok();
        Vec::from_iter(std::iter::from_fn(allocate)).len()
    };
    let thread = std::thread::Builder::new().stack_size(128 << 10);
    assert_eq!(thread.spawn(fill_and_empty).unwrap().join().unwrap(), 4096);
}

#[test]
fn a_filter_never_runs_under_the_lock() {
    let root = noncoherent(linear(recording_cache()));
    let tag = Tag::builder(&root).address_bits(16).filter(|address| {
        assert_eq!(MASKED.get(), 0);
        address.0 >= CACHED + PAGE as u64
    });
    let memory = busdma::Memory::<u8>::new(&tag.build().unwrap(), 64).unwrap();
    assert_eq!(memory.address().0, CACHED + PAGE as u64);
}

#[test]
fn an_impossible_memory_map_is_refused() {
    let new = || builder(recording_cache());
    for (builder, cause) in [
        (new().ram(addresses(PAGE, 0, 0)), "size is 0"),
        (
            new().dma_memory(addresses(PAGE, !0xfff, 2 * PAGE)),
            "size is 8192",
        ),
        (new().ram(addresses(!0xfff, 0, 2 * PAGE)), "size is 8192"),
        (
            new().ram(addresses(PAGE, 0, PAGE)).page_size(4 * PAGE),
            "same offset",
        ),
        (new().page_size(0), "page_size is 0"),
        (
            new()
                .dma_memory(addresses(PAGE, 0x1000, PAGE))
                .dma_memory(addresses(MIB, 0, MIB)),
            "outside all other",
        ),
    ] {
        // SAFETY: the platform is not used.
        let error = unsafe { builder.build() }.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    LosesThePageOffset,
    PromisesTooLongARun,
    GivesAllPagesOneFrame,
    MapsBackElsewhere,
    IgnoresAlignment,
    ReportsAnotherAddress,
    FreesEarly,
    FailsWithEio,
    NeverFrees,
    InvalidatesTooMuch,
    DoesNotLock,
    /// These two are within the contract.
    IgnoresReach,
    AliasesUncachedMemory,
}

/// The linear platform with one fault.
struct Broken {
    good: LinearPlatform,
    fault: Fault,
}

// SAFETY: it is not, but only the suite sees it, and every pointer that it gives is to live memory.
unsafe impl Platform for Broken {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
        let Run { start, len } = self.good.translate(address, len)?;
        match self.fault {
            Fault::LosesThePageOffset => Run::new(PhysAddr(start.0 & !0xfff), len.get()),
            Fault::PromisesTooLongARun => Run::new(PhysAddr(start.0 ^ 0x1000), len.get()),
            Fault::GivesAllPagesOneFrame => Run::new(PhysAddr(start.0 & 0xfff), 1),
            _ => Some(Run { start, len }),
        }
    }

    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        let uncached = (UNCACHED..UNCACHED + MIB as u64).contains(&address.0);
        let stale = self.fault == Fault::AliasesUncachedMemory && uncached;
        (stale || self.fault == Fault::MapsBackElsewhere).then_some(NonNull::from(&0))
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let at = |start| Region::new(self.good.to_virtual(start).unwrap(), start, request.size());
        match (self.fault, self.good.allocate(request)) {
            (Fault::IgnoresAlignment, Ok(it)) => Ok(at(it.start().offset(64))),
            (Fault::ReportsAnotherAddress, Ok(it)) => {
                Ok(Region::new(it.pointer(), it.start().offset(MIB), it.size()))
            }
            (Fault::FreesEarly, Ok(it)) => {
                let start = it.start();
                // SAFETY: the memory stays mapped.
                unsafe { self.good.free(it) };
                Ok(at(start))
            }
            (Fault::IgnoresReach, Err(_)) if request.size() < MIB => Ok(memory(HIGH, 2 * MIB)),
            (Fault::FailsWithEio, Err(_)) if request.size() > MIB => Err(Error::Platform {
                reason: "full",
                code: 0,
            }),
            (_, outcome) => outcome,
        }
    }

    unsafe fn free(&self, region: Region) {
        let keeps = match self.fault {
            Fault::IgnoresAlignment | Fault::ReportsAnotherAddress | Fault::FreesEarly => true,
            Fault::IgnoresReach => region.size() == 2 * MIB,
            Fault::NeverFrees => true,
            _ => false,
        };
        if !keeps {
            // SAFETY: `region` is unused, as required, and is `good`'s: any that a fault made is kept.
            unsafe { self.good.free(region) }
        }
    }

    unsafe fn maintain(&self, op: CacheOp, run: Run) {
        if (self.fault, op) == (Fault::InvalidatesTooMuch, CacheOp::Invalidate) {
            let next_line = self
                .good
                .to_virtual(run.start.offset(run.len.get()))
                .unwrap();
            // SAFETY: it is the platform's own memory.
            unsafe { next_line.write(0) };
        }
    }

    fn lock(&self) -> usize {
        if self.fault == Fault::DoesNotLock {
            0
        } else {
            self.good.lock()
        }
    }

    unsafe fn unlock(&self, saved: usize) {
        if self.fault != Fault::DoesNotLock {
            // SAFETY: `lock` has taken the good platform's lock, and returned `saved` from it.
            unsafe { self.good.unlock(saved) }
        }
    }
}

#[test]
fn the_suite_passes_what_the_contract_allows() {
    for fault in [Fault::IgnoresReach, Fault::AliasesUncachedMemory] {
        let good = linear(recording_cache());
        let outcome = conformance::run(&noncoherent(Broken { good, fault }));
        assert_eq!(outcome, Ok(()), "{fault:?}");
    }
}

#[test]
fn the_suite_names_each_fault_of_a_broken_platform() {
    for (fault, expected) in [
        (
            Fault::LosesThePageOffset,
            "translate: a translation changes the offset",
        ),
        (Fault::PromisesTooLongARun, "translate: a run is longer"),
        (
            Fault::GivesAllPagesOneFrame,
            "translate: virtual and physical pages",
        ),
        (Fault::MapsBackElsewhere, "translate: `to_virtual`"),
        (Fault::IgnoresAlignment, "allocate: a region is misaligned"),
        (
            Fault::ReportsAnotherAddress,
            "allocate: `translate` and `allocate` disagree",
        ),
        (Fault::FreesEarly, "overlap: two live regions"),
        (Fault::FailsWithEio, "exhaustion: "),
        (Fault::NeverFrees, "free: "),
        (Fault::InvalidatesTooMuch, "cache: invalidating discarded"),
        (Fault::DoesNotLock, "lock: two threads"),
    ] {
        let tag = noncoherent(Broken {
            good: linear(recording_cache()),
            fault,
        });
        let failure = conformance::run_with_threads(&tag, Kernel::global()).expect_err(expected);
        assert!(
            failure.to_string().starts_with(expected),
            "{fault:?}: {failure}"
        );
    }
}
