//! The hot path does not allocate, and every allocation and platform call may fail.

mod rig;

use std::{ptr::NonNull, task::Poll};

use busdma::{
    Bidirectional, Bus, BusAddr, Direction, DmaBuffer, Errno, Error, Map, Memory, ObjectPool,
    PhysAddr, Tag,
    observe::Observer,
    port::{AddressSpace, CacheOp, Iommu, MemoryRequest, Platform, Region, Run},
    raw::{LoadStatus, RawMap, SyncOps},
    source::{Chain, Fragment},
};
use rig::{heap::*, *};

/// A part of the rig, with its allocations left out of the count, and with faults.
struct Uncounted<T>(T);

// SAFETY: every call goes to the rig's platform.
unsafe impl Platform for Uncounted<std::sync::Arc<FakePlatform>> {
    fn page_size(&self) -> usize {
        PAGE
    }
    fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
        (self.0.translate(address, len)).filter(|_| !fails(Call::Translate))
    }
    fn translate_in(&self, space: AddressSpace, address: usize, len: usize) -> Option<Run> {
        (self.0.translate_in(space, address, len)).filter(|_| !fails(Call::Translate))
    }
    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        (self.0.to_virtual(address)).filter(|_| !fails(Call::Translate))
    }
    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        if fails(Call::Allocate) {
            let bytes = request.size();
            return Err(Error::OutOfMemory { bytes });
        }
        paused(|| self.0.allocate(request))
    }
    unsafe fn free(&self, region: Region) {
        // SAFETY: `region` is unused and from `allocate`, as required, which got it from `self.0`.
        paused(|| unsafe { self.0.free(region) });
    }
    unsafe fn maintain(&self, _: CacheOp, _: Run) {}
    fn lock(&self) -> usize {
        self.0.lock()
    }
    unsafe fn unlock(&self, saved: usize) {
        // SAFETY: this thread holds the lock, which is `self.0`'s, and `saved` is from it, as required.
        unsafe { self.0.unlock(saved) }
    }
}

// SAFETY: no device runs in these tests.
unsafe impl Iommu for Uncounted<FakeIommu> {
    unsafe fn map(&self, at: BusAddr, run: Run, direction: Direction) -> Result<(), Error> {
        if fails(Call::Map) {
            return Err(FakeIommu::FULL);
        }
        // SAFETY: the range is free and `run` stays allocated until `unmap`, as this function requires.
        unsafe { self.0.map(at, run, direction) }
    }
    unsafe fn unmap(&self, at: BusAddr, len: usize) -> Result<(), Error> {
        self.0.tables().unmap_fails = fails(Call::Unmap);
        // SAFETY: the range is the caller's own, as this function requires.
        paused(|| unsafe { self.0.unmap(at, len) })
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
    if let Some(tables) = rig.iommu.clone().filter(|_| iommu) {
        bus = bus
            .iommu(Uncounted(tables), [BusAddr(0)..=BusAddr::MAX])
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
        .keep_page_offset()
        .build()
}

#[test]
fn loading_deferring_syncing_and_unloading_do_not_allocate() {
    for kind in KINDS {
        let rig = Rig::with_iommu();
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
    struct Silent(#[expect(dead_code, reason = "it needs a box")] u8);
    impl Observer for Silent {}

    let tag = Tag::builder(&new_tag(rig, kind)?).allocate_now().build()?;
    let _map = Map::new(&tag)?;
    let _ring = Memory::<u64>::new(&tag, 8)?;
    let _lists = ObjectPool::<u64>::new(&tag, 512, 2)?;
    let _buffer = DmaBuffer::new(&tag, 100)?;
    let lock = rig.driver_lock.clone();
    let bus = Bus::builder(Uncounted(rig.platform.clone())).observer(Silent(0));
    bus.on_ready(move |_| drop(lock.lock())).build().map(drop)
}

/// Loads of each kind, at once and deferred, and on a tag whose maps grow on demand.
fn load_everything(rig: &Rig, kind: (bool, bool)) -> Result<(), Error> {
    let buffers = paused(|| {
        let scattered = rig.buffer(&[LOW + 0x8000, LOW, HIGH], 64, 2 * PAGE);
        [scattered, rig.buffer_at(HIGH + 0x1001, 3 * PAGE)]
    });
    let [scattered, misaligned] = buffers.each_ref().map(TestBuffer::fragment);
    let foreign = Fragment::in_space(USER_SPACE, buffers[1].as_ptr().addr() + USER_BIAS, 5000);
    let physical = Fragment::physical(PhysAddr(HIGH + 0x1001), 5000);

    let prepared = new_tag(rig, kind)?;
    let root = prepared.parent().unwrap();
    let on_demand = Tag::builder(root).address_bits(32).alignment(4).build()?;
    for tag in [&on_demand, &prepared] {
        let map = RawMap::new(tag)?;
        for source in [scattered, misaligned, foreign, physical] {
            // SAFETY: one thread, and the buffers outlive the load.
            let loaded = unsafe { map.load(source, Direction::Bidirectional) }.map(drop);
            let synced = map.do_sync(SyncOps::PREWRITE);
            assert_eq!(synced.is_ok(), loaded.is_ok());
            map.do_unload();
            assert_eq!(tag.bus().counters().pool_pages_in_use, 0);
            loaded?;
        }
    }

    let (holder, waiter) = (RawMap::new(&prepared)?, RawMap::new(&prepared)?);
    let mut resumed = Ok(());
    // SAFETY: as above, and `resumed` outlives the callback.
    let status = unsafe {
        holder.load(misaligned, Direction::ToDevice)?;
        waiter.load_or_defer(misaligned, Direction::ToDevice, |_, it| resumed = it)
    };
    holder.do_unload();
    root.bus().run_deferred();
    waiter.do_unload();
    assert_eq!(root.bus().counters().pool_pages_in_use, 0);
    status.and(resumed)
}

/// Fails the first, second, ... `call` until the work makes no more. Returns how many runs failed.
fn walk_failures(call: Call, errno: Errno) -> usize {
    let mut failures = 0;
    let works = [create_everything, load_everything];
    let cases = KINDS.map(|kind| works.map(|work| [(kind, work, false), (kind, work, true)]));
    for &(kind, work, lasts) in cases.as_flattened().as_flattened() {
        for after in 0.. {
            let (rig, fault) = (paused(Rig::with_iommu), Fault { call, after, lasts });
            let before = LIVE_BYTES.get();
            FAULT.set(Some(fault));
            let outcome = work(&rig, kind);
            let struck = FAULT.take().is_some_and(|fault| fault.after < 0);
            let held = (LIVE_BYTES.get() - before, rig.platform.regions());
            assert_eq!(held, (0, 0), "{kind:?} {fault:?}");
            let mapped = rig.iommu.as_ref().unwrap().tables().pages.len();
            assert_eq!(mapped != 0, struck && call == Call::Unmap);
            if let Err(error) = outcome {
                assert!(struck && error.errno() == errno, "{fault:?}: {error}");
                failures += 1;
            }
            if !struck {
                break;
            }
        }
    }
    failures
}

#[test]
fn a_full_heap_gives_enomem_and_leaks_nothing() {
    assert!(walk_failures(Call::Heap, Errno::ENOMEM) > 200);
}

#[test]
fn a_platform_out_of_memory_gives_enomem_and_leaks_nothing() {
    assert!(walk_failures(Call::Allocate, Errno::ENOMEM) >= 30);
}

#[test]
fn a_failed_translation_gives_einval_and_leaks_nothing() {
    assert!(walk_failures(Call::Translate, Errno::EINVAL) > 200);
}

#[test]
fn a_full_iommu_gives_enomem_and_leaks_nothing() {
    assert!(walk_failures(Call::Map, Errno::ENOMEM) > 30);
}

/// The rig's IOMMU objects if an address that is still mapped is used again.
#[test]
fn a_failed_unmap_loses_its_addresses_and_nothing_else() {
    assert_eq!(walk_failures(Call::Unmap, Errno::EIO), 0);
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
