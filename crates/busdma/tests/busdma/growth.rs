//! The size of the pool: growth, reservations, and making way for DMA memory.

use std::sync::{Arc, Mutex, atomic::Ordering::Relaxed};

use busdma::{
    Direction, DmaBuffer, Errno, Error, Map, Tag, ToDevice,
    raw::{MemoryOptions, RawMap, RawMemory},
};

use crate::rig::*;

/// Makes `count` maps, and then loads `len` bytes into as many as the pool allows.
fn fill(rig: &Rig, tag: &Tag, count: usize, len: usize) -> Vec<Held> {
    let maps: Vec<_> = (0..count).map(|_| RawMap::new(tag).unwrap()).collect();
    let (buffer, requests) = (rig.buffer_at(HIGH, len), rig.platform.requests().len());
    let loads = maps
        .into_iter()
        .map_while(|map| Held::load(map, buffer.fragment()).ok());
    let loads = loads.collect();
    assert_eq!(rig.platform.requests().len(), requests, "a load allocated");
    loads
}

/// Runs `test` for each point at which another CPU could interrupt it. It returns whether one has.
fn at_every_point(test: impl Fn(usize) -> bool) {
    assert!((0..).take_while(|&after| test(after)).count() >= 3);
}

#[test]
fn a_ring_of_4096_buffers_gets_them_all() {
    let rig = Rig::new();
    let ring = fill(&rig, &rig.shaped(2048, 1).build().unwrap(), 4096, 2048);
    assert_eq!(ring.len(), 4096);
    assert_eq!(rig.counters().pool_pages, 4096);
}

#[test]
fn a_zone_grows_to_32_mib_and_no_further() {
    let rig = Rig::new();
    let disk = rig.shaped(128 << 10, 33).build().unwrap();
    let requests = fill(&rig, &disk, 300, 128 << 10);
    assert_eq!(requests.len(), 256);
    assert_eq!(rig.counters().pool_pages * PAGE, 32 << 20);
}

#[test]
fn the_pool_grows_for_the_sum_of_its_tags() {
    let rig = Rig::new();
    let tags = [(); 8].map(|()| rig.shaped(256 << 10, 1).build().unwrap());
    let _all_at_once = tags.each_ref().map(|tag| rig.hold(tag, 256 << 10));
}

#[test]
fn maps_that_come_and_go_do_not_grow_it() {
    let rig = Rig::new();
    let tag = rig.tag32();
    let _one = RawMap::new(&tag).unwrap();
    drop(RawMap::new(&tag).unwrap());
    let pages = rig.counters().pool_pages;
    (0..100).for_each(|_| drop(RawMap::new(&tag).unwrap()));
    assert_eq!(rig.counters().pool_pages, pages);
}

#[test]
fn a_hopeless_load_grows_nothing() {
    let rig = Rig::with_pool(2048);
    let map = RawMap::new(&rig.shaped(0, 0).build().unwrap()).unwrap();
    let (buffer, pages) = (rig.buffer_at(HIGH, 1 << 20), rig.counters().pool_pages);
    let error = map
        .try_load(busdma::source::Chain([buffer.fragment(); 9]))
        .unwrap_err();
    assert!(
        matches!(error, Error::PoolTooSmall { pages: 2304, .. }),
        "{error}"
    );
    assert_eq!(rig.counters().pool_pages, pages);
}

#[test]
fn dma_memory_reserves_no_bounce_space() {
    let rig = Rig::new();
    let _memory = DmaBuffer::new(&rig.tag32(), 100).unwrap();
    assert_eq!((rig.counters().pool_pages, rig.platform.regions()), (0, 1));
}

#[test]
fn dma_memory_that_is_loaded_from_a_misaligned_byte_still_bounces() {
    let rig = Rig::new();
    let tag = rig.tag().alignment(4).build().unwrap();
    let memory = RawMemory::new(&tag, MemoryOptions::new().size(100)).unwrap();
    // SAFETY: one thread, and no device.
    unsafe {
        assert_eq!(
            memory.load(1.., Direction::ToDevice).map(lengths),
            Ok(vec![99])
        );
        memory.free();
    }
}

#[test]
fn a_reservation_serves_its_own_tag_and_no_other() {
    let rig = Rig::with_pool(32);
    let disk = rig.shaped(8 * PAGE, 1).allocate_now().build().unwrap();
    let nic = rig.shaped(PAGE, 1).build().unwrap();
    let ring = fill(&rig, &nic, 32, PAGE);
    let mut waiter = rig.wait(&nic, PAGE);
    assert!(ring.len() == 24 && waiter.run().is_none());
    drop(rig.hold(&disk, 8 * PAGE));
    assert!(waiter.run().is_none());
    drop(disk);
    waiter.run().unwrap().unwrap().finish();
}

#[test]
fn a_reservation_leaves_earlier_maps_able_to_bounce() {
    let rig = Rig::with_pool(4);
    let earlier = RawMap::new(&rig.shaped(PAGE, 1).build().unwrap()).unwrap();
    let _granted_or_not = rig.shaped(4 * PAGE, 1).allocate_now().build();
    Held::load(earlier, rig.buffer_at(HIGH, PAGE)).unwrap();
}

#[test]
fn a_load_is_not_hopeless_while_another_tag_makes_its_reservation() {
    at_every_point(|after| {
        let rig = Rig::new();
        let size = 250 * PAGE;
        let map = RawMap::new(&rig.shaped(size, 1).build().unwrap()).unwrap();
        let buffer = rig.buffer_at(HIGH, size);
        rig.platform.interrupt(after, move || {
            let outcome = map.try_load(buffer).map(drop);
            assert!(
                matches!(outcome, Ok(()) | Err(Error::WouldWait { .. })),
                "{outcome:?}"
            );
            map.do_unload();
        });
        let _tag = rig.shaped(7 * PAGE, 1).allocate_now().build().unwrap();
        !rig.platform.call_off_interruption()
    });
}

#[test]
fn two_drivers_that_attach_at_once_can_both_bounce() {
    for (bounce_pages, bits) in [(Some(256), 32), (Some(4), 24), (None, 32), (None, 24)] {
        at_every_point(|after| {
            let rig = Rig::with(Setup {
                bounce_pages,
                ..Setup::default()
            });
            let other = rig.shaped(PAGE, 1).address_bits(bits).build().unwrap();
            let (buffer, made) = (rig.buffer_at(HIGH, PAGE), Arc::new(Mutex::new(None)));
            let kept = made.clone();
            rig.platform.interrupt(after, move || {
                let held = Held::load(RawMap::new(&other).unwrap(), buffer).unwrap();
                held.do_unload();
                *kept.lock().unwrap() = Some(held);
            });
            let map = RawMap::new(&rig.tag32()).unwrap();
            let was_interrupted = !rig.platform.call_off_interruption();
            let _held = Held::load(map, rig.buffer_at(HIGH, PAGE)).unwrap();
            let allocated = rig.platform.allocated_pages().concat().len();
            assert_eq!(allocated, rig.counters().pool_pages, "an arena was lost");
            was_interrupted
        });
    }
}

/// A region of 4 MiB, all of which the pool has taken for the maps of a disk.
fn pool_in_a_small_region() -> (Rig, Vec<RawMap>) {
    let rig = Rig::new();
    rig.platform.memory_pages.store(1024, Relaxed);
    let disk = rig.shaped(32 * PAGE, 33).build().unwrap();
    let maps = (0..40).map(|_| RawMap::new(&disk).unwrap()).collect();
    assert_eq!(rig.counters().pool_pages, 1024);
    (rig, maps)
}

fn allocate(rig: &Rig, pages: usize) -> Result<DmaBuffer, Errno> {
    let tag = rig.shaped(pages * PAGE, 1).build().unwrap();
    DmaBuffer::new(&tag, pages * PAGE).map_err(|error| error.errno())
}

#[test]
fn idle_pool_memory_makes_way_for_dma_memory() {
    let (rig, maps) = pool_in_a_small_region();
    let buffer = rig.buffer_at(HIGH, 32 * PAGE);
    for map in &maps {
        map.try_load(buffer.fragment()).unwrap();
        map.do_unload();
    }
    let _memory = allocate(&rig, 960).unwrap();
    assert!(maps[0].try_load(buffer).is_ok());
    maps[0].do_unload();
}

#[test]
fn the_pool_keeps_what_is_in_use_and_room_for_its_largest_load() {
    let (rig, maps) = pool_in_a_small_region();
    assert_eq!(allocate(&rig, 1000).unwrap_err(), Errno::ENOMEM);
    let buffer = rig.buffer_at(HIGH, 32 * PAGE);
    let segments = maps[0].try_load(buffer.fragment()).unwrap();
    let _as_much_as_it_can = (1..16)
        .rev()
        .find_map(|it| allocate(&rig, it * 64).ok())
        .unwrap();
    assert!(
        rig.platform
            .allocated_pages()
            .concat()
            .contains(&segments[0].addr.0)
    );
    maps[0].do_unload();
}

#[test]
fn the_pool_keeps_no_room_for_a_tag_that_has_gone() {
    let rig = Rig::new();
    rig.platform.memory_pages.store(256, Relaxed);
    let large = RawMap::new(&rig.shaped(200 * PAGE, 1).build().unwrap()).unwrap();
    let small = RawMap::new(&rig.shaped(PAGE, 1).build().unwrap()).unwrap();
    drop(large);
    let _memory = allocate(&rig, 200).unwrap();
    Held::load(small, rig.buffer_at(HIGH, PAGE)).unwrap();
}

#[test]
fn a_load_that_comes_while_the_pool_makes_way_is_served() {
    at_every_point(|after| {
        let rig = Rig::new();
        rig.platform.memory_pages.store(256, Relaxed);
        let (map, buffer) = (
            Map::new(&rig.tag32()).unwrap(),
            rig.buffer_at(HIGH, 16 * PAGE),
        );
        let (tag, task) = (map.tag().clone(), Arc::new(Mutex::new(None)));
        let _fill_the_platform = maps(&tag, 20);
        (rig.platform.memory_pages).store(rig.counters().pool_pages, Relaxed);
        let slot = task.clone();
        rig.platform.interrupt(after, move || {
            let mut task = Task::new(map.load_or_wait(buffer, ToDevice));
            *slot.lock().unwrap() = Some((task.run(), task));
        });
        let _granted_or_not = DmaBuffer::new(&tag, 16 * PAGE);
        let was_interrupted = !rig.platform.call_off_interruption();
        if let Some((at_once, mut task)) = task.lock().unwrap().take() {
            at_once.or_else(|| task.run()).unwrap().unwrap().finish();
        }
        was_interrupted
    });
}

#[test]
fn a_hopeless_load_fails_even_if_it_comes_while_the_pool_tries_to_make_way() {
    at_every_point(|after| {
        let rig = Rig::with_pool(4);
        let (tag, buffer) = (rig.tag32(), rig.buffer_at(HIGH, 5 * PAGE));
        let (_busy, map) = (rig.hold(&tag, 1), Map::new(&tag).unwrap());
        let task = Arc::new(Mutex::new(None));
        let slot = task.clone();
        rig.platform.memory_pages.store(4, Relaxed);
        rig.platform.interrupt(after, move || {
            *slot.lock().unwrap() = Some(Task::new(map.load_or_wait(buffer, ToDevice)));
        });
        assert!(DmaBuffer::new(&tag, PAGE).is_err());
        let was_interrupted = !rig.platform.call_off_interruption();
        if let Some(mut task) = task.lock().unwrap().take() {
            let error = task.run().expect("it waits for ever").unwrap_err().error;
            assert_matches!(
                error,
                Error::PoolTooSmall {
                    pages: 5,
                    capacity: 4,
                    ..
                }
            );
        }
        was_interrupted
    });
}

#[test]
fn a_new_map_can_bounce_after_its_tags_arena_was_evicted() {
    let rig = Rig::new();
    let large = rig.shaped(300 * PAGE, 1).build().unwrap();
    let small = rig.shaped(16 * PAGE, 1).build().unwrap();
    drop(rig.hold(&large, 300 * PAGE));
    rig.platform.allocations_left.store(0, Relaxed);
    assert!(DmaBuffer::new(&small, 64).is_err());
    rig.platform.allocations_left.store(usize::MAX, Relaxed);
    drop([(); 20].map(|()| Map::new(&small).unwrap()));
    assert_eq!(rig.try_hold(&large, 300 * PAGE).err(), None);
}

#[test]
fn a_load_on_demand_grows_the_pool_while_another_tag_reserves() {
    let mut refused = Vec::new();
    for after in (0..24).step_by(3) {
        let rig = Rig::new();
        let tag = rig.shaped(32 << 20, 1).build().unwrap();
        let (map, buffer) = (Map::new(&tag).unwrap(), rig.buffer_at(HIGH, 9 << 20));
        let slot = Arc::new(Mutex::new(None));
        let other = slot.clone();
        rig.platform.interrupt(after, move || {
            *other.lock().unwrap() = Some(Task::new(map.load_or_wait(buffer, ToDevice)));
        });
        let _reserved = rig.shaped(PAGE, 1).allocate_now().build().unwrap();
        rig.platform.call_off_interruption();
        if let Some(mut task) = slot.lock().unwrap().take() {
            match task.run().unwrap() {
                Ok(transfer) => drop(transfer.finish()),
                Err(rejected) => refused.push((after, rejected.error)),
            }
        }
    }
    assert_eq!(refused, []);
}

fn maps(tag: &Tag, count: usize) -> Vec<RawMap> {
    (0..count).map(|_| RawMap::new(tag).unwrap()).collect()
}

#[test]
fn it_starts_at_64_kib() {
    let rig = Rig::new();
    let _map = RawMap::new(&rig.shaped(2048, 32).alignment(4).build().unwrap());
    assert_eq!(rig.counters().pool_pages * PAGE, 64 << 10);
}

#[test]
fn a_tag_that_reaches_all_memory_asks_for_a_page_a_map_and_one_load() {
    let rig = Rig::new();
    let tag = Tag::builder(&rig.root).alignment(4).max_size(128 << 10);
    let maps = maps(&tag.max_segments(33).build().unwrap(), 256);
    assert!(rig.counters().pool_pages <= 512);
    maps[0].try_load(rig.buffer_at(LOW + 1, 128 << 10)).unwrap();
    maps[0].do_unload();
}

#[test]
fn it_gives_back_what_a_driver_needed_once_that_has_detached() {
    let rig = Rig::new();
    let nic = rig.shaped(2048, 1).build().unwrap();
    let disk = maps(&rig.shaped(4 << 20, 1).build().unwrap(), 4);
    let ring = maps(&nic, 100);
    drop(disk);
    assert!(
        (100..=256).contains(&rig.counters().pool_pages),
        "{:?}",
        rig.counters()
    );
    drop(ring);
    assert!(rig.counters().pool_pages <= 16);
    drop(nic);
    assert_eq!(rig.platform.regions(), 0);
}

#[test]
fn it_grows_back_after_giving_way_to_dma_memory_whether_or_not_that_was_enough() {
    let (rig, _maps) = pool_in_a_small_region();
    let memory = allocate(&rig, 900).unwrap();
    assert!(rig.counters().pool_pages <= 124);
    drop(memory);
    assert!(rig.counters().pool_pages > 1000);
    allocate(&rig, 2000).unwrap_err();
    assert!(rig.counters().pool_pages > 1000);
}

#[test]
fn a_trimmed_pool_keeps_one_load_and_asks_to_grow_when_it_runs_short() {
    let asked = Arc::new(Mutex::new(0));
    let count = asked.clone();
    let rig = Rig::customised(Setup::default(), |bus| {
        bus.on_ready(move |_| *count.lock().unwrap() += 1)
    });
    let maps = maps(&rig.shaped(32 * PAGE, 1).build().unwrap(), 8);
    assert_eq!(rig.root.bus().trim(), 7 * 32 * PAGE);
    let load = |map: &RawMap| map.try_load(rig.buffer_at(HIGH, 32 * PAGE)).is_ok();
    assert_eq!([load(&maps[0]), load(&maps[1])], [true, false]);
    assert_eq!(*asked.lock().unwrap(), 1);
    rig.run_deferred();
    assert!(maps[1..].iter().all(load));
    maps.iter().for_each(RawMap::do_unload);
}

#[test]
fn a_load_on_demand_grows_the_pool_beside_a_ring() {
    for max_segments in [0, 1] {
        let rig = Rig::new();
        let _ring = fill(&rig, &rig.shaped(2048, 1).build().unwrap(), 1000, 2048);
        let tag = rig.shaped(0, max_segments).build().unwrap();
        assert_eq!(rig.hold(&tag, 3 << 20).size(), 3 << 20);
    }
}

#[test]
fn a_ring_leaves_the_arena_that_the_longest_segment_needs() {
    let rig = Rig::new();
    let camera = RawMap::new(&rig.shaped(4 << 20, 1).build().unwrap()).unwrap();
    let _ring = fill(&rig, &rig.shaped(2048, 1).build().unwrap(), 700, 2048);
    Held::load(camera, rig.buffer_at(HIGH, 4 << 20)).unwrap();
}

#[test]
fn each_of_many_queues_can_set_a_load_aside() {
    let rig = Rig::new();
    let queue = |_| rig.shaped(16 * PAGE, 1).allocate_now().build().unwrap();
    let _queues: Vec<_> = (0..600).map(queue).collect();
    assert_eq!(rig.counters().pool_pages, 600 * 16);
}

#[test]
fn one_zones_idle_memory_gives_way_to_another_that_has_none() {
    let (rig, _maps) = pool_in_a_small_region();
    let narrow = rig.shaped(8 * PAGE, 1).address_bits(24).build().unwrap();
    assert_eq!(rig.hold(&narrow, 8 * PAGE).size(), 8 * PAGE);
}

#[test]
fn a_pool_that_the_platform_has_refused_grows_once_a_load_finds_it_short() {
    let rig = Rig::new();
    rig.platform.memory_pages.store(16, Relaxed);
    let maps = maps(&rig.shaped(16 * PAGE, 16).build().unwrap(), 4);
    rig.platform.memory_pages.store(1024, Relaxed);
    let load = |map: &RawMap| map.try_load(rig.buffer_at(HIGH, 16 * PAGE)).is_ok();
    assert_eq!([load(&maps[0]), load(&maps[1])], [true, false]);
    rig.run_deferred();
    assert!(maps[1..].iter().all(load));
    maps.iter().for_each(RawMap::do_unload);
}

#[test]
fn a_reach_gets_none_of_the_memory_of_one_whose_tags_have_gone() {
    let rig = Rig::new();
    for bits in [32, 24, 32] {
        let tag = rig.shaped(PAGE, 1).address_bits(bits).build().unwrap();
        let held = rig.hold(&tag, PAGE);
        assert!(held.segments()[0].addr.0 >> bits == 0);
        drop((held, tag));
        assert_eq!(rig.platform.regions(), 0);
    }
}

#[test]
fn a_trim_ends_and_leaks_nothing_when_the_last_driver_detaches_meanwhile() {
    at_every_point(|after| {
        let rig = Rig::new();
        let map = RawMap::new(&rig.shaped(2 * PAGE, 2).build().unwrap()).unwrap();
        rig.platform.interrupt(after, move || drop(map));
        rig.root.bus().trim();
        let was_interrupted = !rig.platform.call_off_interruption();
        assert_eq!(rig.platform.regions(), 0);
        was_interrupted
    });
}

#[test]
fn a_trim_takes_nothing_from_a_zone_in_which_a_load_waits() {
    let rig = Rig::with_pool(128);
    let tag = rig.shaped(72 * PAGE, 72).build().unwrap();
    let small = rig.shaped(PAGE, 1).build().unwrap();
    let (_first, _demand) = (rig.hold(&small, PAGE), maps(&small, 100));
    let held = rig.hold(&tag, 60 * PAGE);
    let mut waiter = rig.wait(&tag, 72 * PAGE);
    assert!(waiter.run().is_none());
    assert_eq!(rig.root.bus().trim(), 0);
    drop(held);
    waiter.run().unwrap().unwrap().finish();
}

#[test]
fn the_longest_load_fits_though_its_segments_do_not_fill_the_space_between_boundaries() {
    let rig = Rig::new();
    let tag = rig.shaped(480 << 10, 10).boundary(64 << 10);
    let tag = tag.max_segment_size(48 << 10).build().unwrap();
    assert_eq!(
        lengths(rig.hold(&tag, 480 << 10).segments()),
        [48 << 10; 10]
    );
}

#[test]
fn a_zone_gets_the_arena_for_a_long_segment_once_there_is_room() {
    let rig = Rig::with_pool(64);
    let ring = fill(&rig, &rig.shaped(PAGE, 1).build().unwrap(), 64, PAGE);
    let camera = RawMap::new(&rig.shaped(40 * PAGE, 1).build().unwrap()).unwrap();
    drop(ring);
    let load = || camera.try_load(rig.buffer_at(HIGH, 40 * PAGE));
    let segments = load().or_else(|_| {
        rig.run_deferred();
        load()
    });
    assert_eq!(lengths(&segments.unwrap()), [40 * PAGE]);
    camera.do_unload();
}

#[test]
fn behind_a_cache_every_map_of_a_tag_with_one_segment_can_bounce_a_whole_load() {
    let rig = Rig::with(Setup {
        noncoherent: true,
        ..Setup::default()
    });
    let tag = rig
        .tag()
        .max_size(8 * PAGE)
        .max_segments(1)
        .build()
        .unwrap();
    let maps: Vec<_> = (0..16).map(|_| Map::new(&tag).unwrap()).collect();
    let load = |(index, map): (usize, Map)| {
        // Both ends share a cache line.
        let buffer = rig.buffer_at(LOW + (index * 8 * PAGE) as u64 + 1, 8 * PAGE - 2);
        map.load(buffer, busdma::FromDevice).unwrap()
    };
    let transfers: Vec<_> = maps.into_iter().enumerate().map(load).collect();
    assert_eq!(tag.bus().counters().pool_pages_in_use, 16 * 8);
    transfers.into_iter().for_each(|it| drop(it.finish()));
}
