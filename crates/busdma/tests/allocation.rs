//! The hot path does not allocate, and creation survives running out of memory.

mod rig;

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    sync::atomic::Ordering::Relaxed,
    task::Poll,
};

use busdma::{
    Bidirectional, Bus, BusAddr, Direction, Errno, Error, Map, Memory, ObjectPool, PhysAddr, Tag,
    port::{CacheOp, Iommu, MemoryRequest, Platform, Region, Run},
    raw::{LoadStatus, RawMap},
    source::Chain,
};
use rig::*;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static LIVE_BYTES: Cell<isize> = const { Cell::new(0) };
    /// Allocations fail from this one on.
    static FAILING: Cell<usize> = const { Cell::new(usize::MAX) };
    /// Set while the rig works, whose own allocations are not under test.
    static PAUSED: Cell<bool> = const { Cell::new(false) };
}

struct Counting;

// SAFETY: it hands the work to the system's allocator, or fails.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !PAUSED.get() {
            if ALLOCATIONS.replace(ALLOCATIONS.get() + 1) >= FAILING.get() {
                return std::ptr::null_mut();
            }
            LIVE_BYTES.set(LIVE_BYTES.get() + layout.size() as isize);
        }
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        if !PAUSED.get() {
            LIVE_BYTES.set(LIVE_BYTES.get() - layout.size() as isize);
        }
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn paused<T>(work: impl FnOnce() -> T) -> T {
    PAUSED.set(true);
    let result = work();
    PAUSED.set(false);
    result
}

/// The rig's platform, with its allocations left out of the count.
struct Uncounted(std::sync::Arc<FakePlatform>);

// SAFETY: every call goes to the rig's platform.
unsafe impl Platform for Uncounted {
    fn page_size(&self) -> usize {
        PAGE
    }
    fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
        self.0.translate(address, len)
    }
    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        paused(|| self.0.allocate(request))
    }
    unsafe fn free(&self, region: Region) {
        // SAFETY: the caller's promise.
        paused(|| unsafe { self.0.free(region) });
    }
    unsafe fn maintain(&self, _: CacheOp, _: Run) {}
    fn lock(&self) -> usize {
        self.0.lock()
    }
    unsafe fn unlock(&self, saved: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.0.unlock(saved) }
    }
}

struct NoTables;

// SAFETY: no device runs in these tests.
unsafe impl Iommu for NoTables {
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

/// Coherent or not, and with an IOMMU or not.
const KINDS: [(bool, bool); 4] = [(true, false), (false, false), (true, true), (false, true)];

fn new_tag(rig: &Rig, (coherent, iommu): (bool, bool)) -> Result<Tag, Error> {
    let mut bus = Bus::builder(Uncounted(rig.platform.clone())).bounce_pages(4);
    if !coherent {
        bus = bus.noncoherent();
    }
    if iommu {
        bus = bus
            .iommu(NoTables, [BusAddr(0)..=BusAddr::MAX])
            .reserve(BusAddr(0)..=BusAddr(1 << 20));
    }
    let (limit, lock) = (HIGH * 2, rig.driver_lock.clone());
    Tag::builder(&bus.build()?)
        .address_bits(32)
        .filter(move |address| address.0 > limit)
        .lock(move |run| drop((lock.lock(), run())))
        .alignment(4)
        .max_size(4 * PAGE)
        .max_segments(8)
        .coalesce()
        .build()
}

#[test]
fn loading_deferring_syncing_and_unloading_do_not_allocate() {
    for kind in KINDS {
        let rig = Rig::new();
        let tag = new_tag(&rig, kind).unwrap();
        let (mut map, other) = (Map::new(&tag).unwrap(), Map::new(&tag).unwrap());
        let raw = RawMap::new(&tag).unwrap();
        let (mut ring, lists) = (
            Memory::<u64>::new(&tag, 8).unwrap(),
            ObjectPool::<u64>::new(&tag, 4, 2).unwrap(),
        );
        let pieces = |count, len| {
            Chain(
                (0..count)
                    .map(|i| rig.buffer_at(LOW + i * 0x2000, len))
                    .collect::<Vec<_>>(),
            )
        };
        let mut chains = vec![
            pieces(1, 64),
            pieces(8, 64),
            pieces(20, 3),
            Chain(vec![rig.buffer(&[LOW, HIGH], 5, 6000)]),
        ];
        let [large, second, third] = [(); 3].map(|()| rig.buffer_at(HIGH + 1, 3 * PAGE));

        let before = ALLOCATIONS.get();
        for chain in chains.drain(..) {
            map = map
                .load(chain, Bidirectional)
                .unwrap()
                .pause()
                .resume()
                .finish()
                .0;
        }
        let running = map.load(large, Bidirectional).unwrap();
        let mut waiting = other.load_or_wait(second, Bidirectional);
        assert!(poll(&mut waiting).is_pending());
        // SAFETY: one thread, and the map keeps the buffer.
        let status =
            unsafe { raw.load_or_defer(third, Direction::ToDevice, |map, _| map.do_unload()) };
        assert_eq!(status, Ok(LoadStatus::Deferred));
        running.finish();
        let Poll::Ready(Ok(transfer)) = poll(&mut waiting) else {
            panic!("its turn has come")
        };
        transfer.finish();
        assert_eq!(tag.bus().run_deferred(), 1);
        ring.write(0, lists.take().unwrap().read(0).unwrap())
            .unwrap();
        assert_eq!(ALLOCATIONS.get() - before, 0, "{kind:?}");
    }
}

fn create_everything(rig: &Rig, kind: (bool, bool)) -> Result<(), Error> {
    let tag = Tag::builder(&new_tag(rig, kind)?).allocate_now().build()?;
    let _map = Map::new(&tag)?;
    let _ring = Memory::<u64>::new(&tag, 8)?;
    let _lists = ObjectPool::<u64>::new(&tag, 512, 2)?;
    Ok(())
}

/// Makes the first, second, ... use of something fail, until creation gets through.
fn walk_failures(fail_from: impl Fn(&Rig, usize)) -> usize {
    let mut failures = 0;
    for kind in KINDS {
        for count in 0.. {
            let rig = paused(Rig::new);
            let before = LIVE_BYTES.get();
            fail_from(&rig, count);
            let outcome = create_everything(&rig, kind);
            FAILING.set(usize::MAX);
            assert_eq!(
                (LIVE_BYTES.get() - before, rig.platform.regions()),
                (0, 0),
                "{kind:?} {count}"
            );
            let Err(error) = outcome else { break };
            assert_eq!(error.errno(), Errno::ENOMEM);
            failures += 1;
        }
    }
    failures
}

#[test]
fn a_full_heap_gives_enomem_and_leaks_nothing() {
    assert!(walk_failures(|_, count| FAILING.set(ALLOCATIONS.get() + count)) > 60);
}

#[test]
fn a_platform_out_of_memory_gives_enomem_and_leaks_nothing() {
    // The pool, the ring and two slabs.
    assert_eq!(
        walk_failures(|rig, count| rig.platform.allocations_left.store(count, Relaxed)),
        4 * KINDS.len()
    );
}

#[test]
fn an_idle_one_segment_map_takes_at_most_256_bytes() {
    let rig = Rig::new();
    let tag = rig.tag().max_segments(1).build().unwrap();
    let before = LIVE_BYTES.get();
    let map = Map::new(&tag).unwrap();
    let bytes = (LIVE_BYTES.get() - before) as usize + size_of_val(&map);
    println!("{bytes} bytes");
    assert!(bytes <= 256, "{bytes}");
}
