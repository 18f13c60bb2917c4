use busdma::{
    Direction, Error,
    port::CacheOp::{Clean, CleanAndInvalidate, Invalidate},
    raw::{RawMap, SyncOps},
};

use crate::rig::{
    Event::{Barrier, Cache},
    *,
};

fn events(rig: &Rig, map: &RawMap, ops: SyncOps) -> Vec<Event> {
    rig.platform.record(|| map.do_sync(ops).unwrap())
}

#[test]
fn a_coherent_bus_gets_barriers_and_no_cache_maintenance() {
    let rig = Rig::new();
    let map = RawMap::new(&rig.tag32()).unwrap();
    for pages in [[LOW, LOW + 0x2000], [HIGH, HIGH + 0x2000], [LOW, HIGH]] {
        map.try_load(rig.buffer(&pages, 0, 5000)).unwrap();
        for ops in [SyncOps::PREREAD, SyncOps::PREWRITE, SyncOps::POSTREAD] {
            assert_eq!(events(&rig, &map, ops), [Barrier]);
        }
        assert_eq!(events(&rig, &map, SyncOps::POSTWRITE), []);
        map.do_unload();
    }
}

#[test]
fn each_sync_maintains_the_cache_in_place_and_bounced() {
    let rig = Rig::noncoherent();
    let map = RawMap::new(&rig.tag32()).unwrap();
    for (address, preread) in [(LOW, Invalidate), (HIGH, CleanAndInvalidate)] {
        let at = map.try_load(rig.buffer_at(address, 256)).unwrap()[0].addr.0;
        assert_eq!(
            events(&rig, &map, SyncOps::PREWRITE),
            [Cache(Clean, at, 256), Barrier]
        );
        assert_eq!(
            events(&rig, &map, SyncOps::PREREAD),
            [Cache(preread, at, 256), Barrier]
        );
        assert_eq!(
            events(&rig, &map, SyncOps::POSTREAD),
            [Barrier, Cache(Invalidate, at, 256), Barrier]
        );
        assert_eq!(events(&rig, &map, SyncOps::POSTWRITE), []);
        map.do_unload();
    }
}

#[test]
fn a_preread_of_a_range_cleans_its_partial_lines() {
    let rig = Rig::noncoherent();
    let map = RawMap::new(&rig.tag32()).unwrap();
    map.try_load(rig.buffer_at(LOW, 256)).unwrap();
    // SAFETY: one thread.
    let events = rig
        .platform
        .record(|| unsafe { map.sync_range(SyncOps::PREREAD, 10..200) }.unwrap());
    let edge = |offset, len| Cache(CleanAndInvalidate, LOW + offset, len);
    assert_eq!(
        events,
        [
            edge(10, 54),
            Cache(Invalidate, LOW + 64, 128),
            edge(192, 8),
            Barrier
        ]
    );
    map.do_unload();
}

#[test]
fn a_coherent_tag_needs_no_maintenance_on_any_bus() {
    let rig = Rig::noncoherent();
    let map = RawMap::new(&rig.tag().coherent().build().unwrap()).unwrap();
    assert_eq!(
        spans(&map.try_load(rig.buffer_at(LOW + 1, 10)).unwrap()),
        [(LOW + 1, 10)]
    );
    assert_eq!(events(&rig, &map, SyncOps::PREREAD), [Barrier]);
    map.do_unload();
}

#[test]
fn pages_with_shared_cache_lines_are_bounced_only_if_the_device_may_write() {
    let rig = Rig::noncoherent();
    let map = RawMap::new(&rig.tag32()).unwrap();
    let buffer = rig.buffer_at(LOW + 8, 3 * PAGE);
    assert_eq!(
        lengths(&map.try_load(buffer.fragment()).unwrap()),
        [PAGE - 8, 2 * PAGE, 8]
    );
    assert_eq!(map.bounced_bytes(), PAGE);
    map.do_unload();
    // SAFETY: one thread, and the rig keeps the memory.
    let segments = unsafe { map.load(buffer, Direction::ToDevice) };
    assert_eq!(spans(segments.unwrap()), [(LOW + 8, 3 * PAGE)]);
    assert_eq!(map.do_sync(SyncOps::POSTREAD), Err(Error::WrongDirection));
    map.do_unload();
}

#[test]
fn a_short_write_leaves_the_rest_of_a_bounced_buffer_as_it_was() {
    let rig = Rig::with_pool(1);
    let map = RawMap::new(&rig.tag32()).unwrap();
    map.try_load(rig.buffer_at(HIGH + 0x9000, 100)).unwrap();
    map.do_sync(SyncOps::PREWRITE).unwrap();
    map.do_unload();

    let buffer = rig.buffer_at(HIGH, 100);
    let before = buffer.to_vec();
    let segments = map.try_load(buffer.fragment()).unwrap();
    map.do_sync(SyncOps::PREREAD).unwrap();
    assert_eq!(rig.device_read(&segments), before);
    rig.device_write(&segments, b"new");
    map.do_sync(SyncOps::POSTREAD).unwrap();
    map.do_unload();
    assert_eq!(buffer.to_vec(), [b"new", &before[3..]].concat());
}

#[test]
fn a_range_copies_only_its_own_bytes_and_an_unload_copies_nothing() {
    let rig = Rig::new();
    let map = RawMap::new(&rig.tag32()).unwrap();
    let buffer = rig.buffer_at(HIGH, 100);
    let mut expected = buffer.to_vec();
    rig.device_write(&map.try_load(buffer.fragment()).unwrap(), &[7; 100]);
    // SAFETY: one thread.
    unsafe {
        map.sync_range(SyncOps::POSTREAD, 20..30).unwrap();
        assert_matches!(
            map.sync_range(SyncOps::POSTREAD, 90..=100),
            Err(Error::OutOfRange {
                start: 90,
                end: 101,
                len: 100,
                ..
            })
        );
    }
    map.do_unload();
    expected[20..30].fill(7);
    expected[90..].fill(7);
    assert_eq!(buffer.to_vec(), expected);
    assert_eq!(map.do_sync(SyncOps::POSTREAD), Err(Error::NotLoaded));
}
