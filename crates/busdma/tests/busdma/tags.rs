use std::sync::{Arc, Mutex};

use busdma::{
    BusAddr, Errno, Error, Map, Tag,
    raw::{MemoryOptions, RawMap, RawMemory},
};

use crate::rig::*;

#[test]
fn a_child_inherits_every_limit_and_can_only_tighten() {
    let rig = Rig::new();
    let parent = Tag::builder(&rig.root)
        .alignment(16)
        .boundary(0x1000)
        .max_size(9000);
    let parent = parent
        .max_segments(4)
        .max_segment_size(512)
        .build()
        .unwrap();
    let limits = |t: &Tag| {
        (
            t.alignment(),
            t.boundary(),
            t.max_size(),
            t.max_segments(),
            t.max_segment_size(),
        )
    };

    let looser = Tag::builder(&parent)
        .alignment(2)
        .boundary(0)
        .max_size(1 << 20);
    let looser = looser
        .max_segments(99)
        .max_segment_size(4096)
        .build()
        .unwrap();
    assert_eq!(limits(&looser), (16, 0x1000, 9000, 4, 512));

    let tighter = Tag::builder(&parent)
        .alignment(64)
        .boundary(0x400)
        .max_size(100);
    let tighter = tighter
        .max_segments(1)
        .max_segment_size(99)
        .build()
        .unwrap();
    assert_eq!(limits(&tighter), (64, 0x400, 100, 1, 99));
}

#[test]
fn a_size_or_count_of_zero_sets_no_limit() {
    let parent = Tag::builder(&Rig::new().root)
        .max_size(0)
        .max_segments(0)
        .build()
        .unwrap();
    let child = Tag::builder(&parent)
        .max_size(100)
        .max_segments(3)
        .build()
        .unwrap();
    assert_eq!((child.max_size(), child.max_segments()), (100, 3));
}

#[test]
fn impossible_limits_are_named() {
    let rig = Rig::new();
    for (builder, message) in [
        (
            rig.tag().alignment(0),
            "alignment is 0, but must be a power of two",
        ),
        (
            rig.tag().alignment(24),
            "alignment is 24, but must be a power of two",
        ),
        (
            rig.tag().boundary(1000),
            "boundary is 1000, but must be 0 or a power of two",
        ),
        (
            rig.tag().max_segment_size(0),
            "max_segment_size is 0, but must be at least 1",
        ),
        (
            rig.tag().filter(|_| false),
            "the number of windows on a tag with a filter is 0, but must be 1",
        ),
        (
            rig.tag()
                .address_bits(32)
                .address_bits(24)
                .filter(|_| false),
            "the number of windows on a tag with a filter is 2, but must be 1",
        ),
        (
            rig.tag()
                .address_bits(32)
                .filter(|_| false)
                .filter(|_| true),
            "the number of a tag's filters is 2, but must be at most 1",
        ),
        (
            rig.tag().window(BusAddr(9), BusAddr(8)),
            "a window's low address is 9, but must be at most its high one",
        ),
        (
            rig.tag().address_bits(65),
            "address_bits is 65, but must be from 1 to 64",
        ),
    ] {
        let error = builder.build().unwrap_err();
        assert_eq!(
            (error.errno(), error.to_string().as_str()),
            (Errno::EINVAL, message)
        );
    }
}

#[test]
fn two_windows_in_a_chain_leave_the_space_between_them_usable() {
    let rig = Rig::new();
    let parent = rig
        .tag()
        .window(BusAddr(LOW - 1), BusAddr(LOW + 0xfff))
        .build()
        .unwrap();
    let map = RawMap::new(&Tag::builder(&parent).address_bits(32).build().unwrap()).unwrap();
    for (address, bounced) in [(LOW, 100), (LOW + 0x1000, 0), (HIGH, 100)] {
        map.try_load(rig.buffer_at(address, 100)).unwrap();
        assert_eq!(map.bounced_bytes(), bounced, "at {address:#x}");
        map.do_unload();
    }
}

#[test]
fn a_second_window_on_one_tag_does_not_replace_the_first() {
    let rig = Rig::new();
    let hole = (BusAddr(LOW - 1), BusAddr(LOW + 0xfff));
    let tag = rig
        .tag()
        .address_bits(32)
        .window(hole.0, hole.1)
        .address_bits(64);
    let map = RawMap::new(&tag.build().unwrap()).unwrap();
    for (address, bounced) in [(LOW, 100), (LOW + 0x1000, 0), (HIGH, 100)] {
        map.try_load(rig.buffer_at(address, 100)).unwrap();
        assert_eq!(map.bounced_bytes(), bounced, "at {address:#x}");
        map.do_unload();
    }
}

#[test]
fn a_tag_that_never_bounces_refuses_what_cannot_stay_and_takes_no_pool() {
    let rig = Rig::new();
    let tag = rig.tag().address_bits(32).never_bounce().build().unwrap();
    assert!(segments_of(&tag, rig.buffer_at(LOW, 8)).is_ok());
    assert_eq!(
        segments_of(&tag, rig.buffer_at(HIGH, 8)),
        Err(Error::WouldBounce)
    );
    assert_eq!(rig.platform.requests(), []);
}

#[test]
fn a_page_list_that_never_bounces_refuses_a_misaligned_head_with_or_without_an_iommu() {
    for iommu in [false, true] {
        let rig = Rig::with(Setup {
            iommu,
            ..Setup::default()
        });
        let tag = rig.tag().alignment(4).keep_page_offset().never_bounce();
        let refusal = segments_of(&tag.build().unwrap(), rig.buffer_at(LOW + 1, 8));
        assert_eq!(refusal, Err(Error::WouldBounce));
    }
}

#[test]
fn a_window_excludes_what_is_above_low_up_to_and_including_high() {
    let rig = Rig::new();
    let tag = rig
        .tag()
        .window(BusAddr(LOW + 9), BusAddr(LOW + 19))
        .build()
        .unwrap();
    let stays = |(offset, len)| {
        let segments = segments_of(&tag, rig.buffer_at(LOW + offset, len)).unwrap();
        assert_eq!(lengths(&segments), [len], "a part of a page is not cut");
        segments[0].addr.0 == LOW + offset
    };
    assert_eq!([(0, 10), (20, 10)].map(stays), [true; 2]);
    assert_eq!([(0, 11), (19, 10), (0, 30)].map(stays), [false; 3]);
}

#[test]
fn a_filter_is_asked_about_each_page_in_its_own_window_only() {
    let rig = Rig::new();
    let asked = Arc::new(Mutex::new(Vec::new()));
    let log = asked.clone();
    let tag = rig.tag().address_bits(32).filter(move |address| {
        log.lock().unwrap().push(address.0);
        address.0 == HIGH
    });
    let map = RawMap::new(&tag.build().unwrap()).unwrap();
    let segments = map
        .try_load(rig.buffer(&[LOW, HIGH, HIGH + 0x1000], 0, 3 * PAGE))
        .unwrap();
    assert_eq!(spans(&segments[..2]), [(LOW, PAGE), (HIGH, PAGE)]);
    assert_eq!(map.bounced_bytes(), PAGE);
    let mut asked = asked.lock().unwrap().clone();
    asked.sort_unstable();
    asked.dedup();
    assert_eq!(asked, [HIGH, HIGH + 0x1000]);
    map.do_unload();
}

#[test]
fn a_childs_filter_does_not_open_its_parents_window() {
    let rig = Rig::new();
    let child = Tag::builder(&rig.tag32())
        .address_bits(32)
        .filter(|_| true)
        .build()
        .unwrap();
    assert!(
        segments_of(&child, rig.buffer_at(HIGH, 64)).unwrap()[0]
            .addr
            .0
            < 1 << 32
    );
}

#[test]
fn a_tag_with_maps_or_memory_is_busy_and_one_with_children_is_not() {
    let rig = Rig::new();
    let parent = rig.tag32();
    let child = Tag::builder(&parent).build().unwrap();
    parent.destroy().unwrap();

    let map = Map::new(&child).unwrap();
    let memory = RawMemory::new(&child, MemoryOptions::new()).unwrap();
    let busy = child.destroy().unwrap_err();
    assert_eq!(busy.error, Error::Busy { users: 2 });
    drop(map);
    let busy = busy.value.destroy().unwrap_err();
    assert_eq!(busy.error.errno(), Errno::EBUSY);
    drop(memory);
    busy.value.destroy().unwrap();
}

#[test]
fn allocate_now_fills_the_pool_or_fails() {
    let rig = Rig::with_pool(16);
    rig.tag32();
    assert_eq!(rig.counters().pool_pages, 0);
    let _tag = rig.tag().address_bits(32).allocate_now().build().unwrap();
    assert_eq!(rig.counters().pool_pages, 16);

    let error = Rig::with_pool(15)
        .tag()
        .address_bits(32)
        .allocate_now()
        .build()
        .unwrap_err();
    assert_matches!(
        error,
        Error::PoolTooSmall {
            pages: 16,
            capacity: 15,
            ..
        }
    );
}

#[test]
fn a_tag_that_cannot_bounce_takes_no_pool() {
    let rig = Rig::new();
    let tag = rig.tag().allocate_now().build().unwrap();
    let _map = Map::new(&tag).unwrap();
    assert_eq!((rig.counters().pool_pages, tag.bounce_space()), (0, None));
}

#[test]
fn each_tag_bounces_within_its_own_reach() {
    let rig = Rig::new();
    let only_high = rig
        .tag()
        .window(BusAddr(0), BusAddr(1 << 40))
        .build()
        .unwrap();
    assert!(
        segments_of(&only_high, rig.buffer_at(HIGH, 64)).unwrap()[0]
            .addr
            .0
            > 1 << 40
    );
    assert!(
        segments_of(&rig.tag32(), rig.buffer_at(HIGH, 64)).unwrap()[0]
            .addr
            .0
            < 1 << 32
    );
}

#[test]
fn the_pool_goes_back_to_the_platform_with_the_last_map() {
    let rig = Rig::new();
    let (map, platform) = (Map::new(&rig.tag32()).unwrap(), rig.platform.clone());
    drop(rig);
    assert_eq!(platform.regions(), 1);
    drop(map);
    assert_eq!((platform.regions(), Arc::strong_count(&platform)), (0, 1));
}
