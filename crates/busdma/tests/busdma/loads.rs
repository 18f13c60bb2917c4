use busdma::{
    Direction, Errno, Error, PhysAddr, Segment, Tag,
    raw::{MapState, RawMap, SyncOps},
    source::{Chain, Fragment},
};

use crate::rig::*;

/// Five small pieces on five pages.
fn scattered(rig: &Rig, base: u64) -> Chain<Vec<TestBuffer>> {
    Chain(
        (0..5)
            .map(|i| rig.buffer_at(base + i * 0x2000 + 8, 100))
            .collect(),
    )
}

#[test]
fn contiguous_pages_merge_and_scattered_ones_do_not() {
    let rig = Rig::new();
    let buffer = rig.buffer(&[LOW, LOW + 0x1000, HIGH], 100, 10_000);
    let segments = segments_of(&rig.tag().build().unwrap(), buffer).unwrap();
    assert_eq!(spans(&segments), [(LOW + 100, 8092), (HIGH, 1908)]);
}

#[test]
fn segments_are_as_few_as_the_limits_allow() {
    let rig = Rig::new();
    let tag = rig
        .tag()
        .max_segment_size(16_383)
        .max_segments(2)
        .build()
        .unwrap();
    let segments = segments_of(&tag, rig.buffer_at(LOW, 32_766)).unwrap();
    assert_eq!(spans(&segments), [(LOW, 16_383), (LOW + 16_383, 16_383)]);
}

#[test]
fn a_cut_leaves_the_next_segment_aligned() {
    let rig = Rig::new();
    let tag = rig
        .tag()
        .alignment(8)
        .max_segment_size(1001)
        .build()
        .unwrap();
    assert_eq!(
        lengths(&segments_of(&tag, rig.buffer_at(LOW, 3001)).unwrap()),
        [1000, 1000, 1001]
    );
}

#[test]
fn no_segment_crosses_the_boundary() {
    let rig = Rig::new();
    let tag = rig.tag().boundary(0x400).build().unwrap();
    let segments = segments_of(&tag, rig.buffer_at(LOW + 0x3f0, 0x420)).unwrap();
    assert_eq!(
        spans(&segments),
        [
            (LOW + 0x3f0, 0x10),
            (LOW + 0x400, 0x400),
            (LOW + 0x800, 0x10)
        ]
    );
}

#[test]
fn only_the_misaligned_page_is_bounced_unless_segments_are_short() {
    let rig = Rig::new();
    for (segments, bounced) in [(2, PAGE - 3), (1, 10_000)] {
        let tag = rig.tag().alignment(16).max_segments(segments);
        let map = RawMap::new(&tag.build().unwrap()).unwrap();
        let loaded = map.try_load(rig.buffer_at(LOW + 3, 10_000)).unwrap();
        assert_eq!((loaded.len(), map.bounced_bytes()), (segments, bounced));
        map.do_unload();
    }
}

#[test]
fn an_empty_load_has_no_segments_and_empty_pieces_are_skipped() {
    let rig = Rig::new();
    let (tag, empty) = (rig.tag32(), Fragment::new(std::ptr::null(), 0));
    assert_eq!(segments_of(&tag, empty), Ok(vec![]));
    let chain = Chain([empty, rig.buffer_at(LOW, 9).fragment(), empty]);
    assert_eq!(spans(&segments_of(&tag, chain).unwrap()), [(LOW, 9)]);
}

#[test]
fn a_load_over_max_size_is_invalid() {
    let rig = Rig::new();
    let tag = rig.tag().max_size(100).build().unwrap();
    assert!(segments_of(&tag, rig.buffer_at(LOW, 100)).is_ok());
    let error = segments_of(&tag, rig.buffer_at(LOW, 101)).unwrap_err();
    assert_matches!(
        (error, error.errno()),
        (
            Error::TooLong {
                len: 101,
                max: 100,
                ..
            },
            Errno::EINVAL
        )
    );
}

#[test]
fn too_many_segments_fail_alike_in_place_and_bounced_and_leave_the_map_usable() {
    for base in [LOW, HIGH] {
        let rig = Rig::new();
        let map =
            RawMap::new(&rig.tag().address_bits(32).max_segments(4).build().unwrap()).unwrap();
        let error = map.try_load(scattered(&rig, base)).unwrap_err();
        assert_matches!(
            (error, error.errno()),
            (
                Error::TooManySegments {
                    needed: 5,
                    max: 4,
                    ..
                },
                Errno::EFBIG
            )
        );
        assert_eq!(
            (map.state(), rig.counters().pool_pages_in_use),
            (MapState::Unloaded, 0)
        );
        assert_eq!(map.try_load(rig.buffer_at(base, 64)).unwrap().len(), 1);
        map.do_unload();
    }
}

#[test]
fn a_coalescing_tag_bounces_many_pieces_into_fewer() {
    let rig = Rig::new();
    let map = RawMap::new(&rig.tag().max_segments(1).coalesce().build().unwrap()).unwrap();
    let pieces: Vec<_> = (0..128)
        .map(|i| rig.buffer_at(LOW + i * 0x2000, 3))
        .collect();
    let expected: Vec<u8> = pieces.iter().flat_map(|piece| piece.to_vec()).collect();
    let segments = map.try_load(Chain(pieces)).unwrap();
    map.do_sync(SyncOps::PREWRITE).unwrap();
    assert_eq!((segments.len(), rig.device_read(&segments)), (1, expected));
    map.do_unload();
}

#[test]
fn a_loaded_map_refuses_another_load_and_its_destruction() {
    let rig = Rig::new();
    let map = RawMap::new(&rig.tag32()).unwrap();
    map.do_unload();
    map.try_load(rig.buffer_at(LOW, 10)).unwrap();
    assert_eq!(
        map.try_load(rig.buffer_at(HIGH, 20)),
        Err(Error::AlreadyLoaded)
    );
    assert_eq!(spans(map.segments()), [(LOW, 10)]);
    let busy = map.destroy().unwrap_err();
    assert_eq!(busy.error.errno(), Errno::EBUSY);
    busy.value.do_unload();
    assert_eq!(busy.value.segments(), []);
    busy.value.destroy().unwrap();
}

#[test]
fn segments_can_go_to_the_callers_array() {
    let rig = Rig::new();
    let (map, mut array) = (RawMap::new(&rig.tag32()).unwrap(), [Segment::default(); 5]);
    // SAFETY: one thread, and the rig keeps the memory.
    unsafe {
        let short = map.load_into(scattered(&rig, LOW), Direction::ToDevice, &mut array[..4]);
        assert_matches!(
            short,
            Err(Error::TooManySegments {
                needed: 5,
                max: 4,
                ..
            })
        );
        assert_eq!(
            map.load_into(scattered(&rig, LOW), Direction::ToDevice, &mut array),
            Ok(5)
        );
    }
    assert_eq!(spans(&array[4..]), [(LOW + 0x8008, 100)]);
    map.do_unload();
}

#[test]
fn a_tag_can_keep_the_offset_of_bounced_bytes() {
    let rig = Rig::new();
    let tag = rig
        .tag()
        .address_bits(32)
        .keep_page_offset()
        .build()
        .unwrap();
    let segments = segments_of(&tag, rig.buffer(&[HIGH, LOW], 0x234, PAGE)).unwrap();
    assert_eq!(
        (segments[0].addr.0 % 0x1000, lengths(&segments)),
        (0x234, vec![PAGE - 0x234, 0x234])
    );
}

#[test]
fn the_bus_offset_is_added_before_the_window_is_applied() {
    let rig = Rig::with(Setup {
        offset: 0xc000_0000,
        ..Setup::default()
    });
    let map = RawMap::new(&rig.tag32()).unwrap();
    let segments = map.try_load(rig.buffer_at(LOW - 16, 48)).unwrap();
    assert_eq!(
        (spans(&segments)[0], map.bounced_bytes()),
        ((0xffff_fff0, 16), 32)
    );
    assert!((0xc000_0000..1 << 32).contains(&segments[1].addr.0));
    map.do_unload();
}

#[test]
fn memory_that_an_offset_pushes_past_the_top_never_gets_a_low_address() {
    let rig = Rig::with(Setup {
        offset: 0x4000_0000,
        ..Setup::default()
    });
    let first_to_wrap = u64::MAX - 0x3fff_ffff;
    for start in [first_to_wrap - 16, first_to_wrap, u64::MAX - 0xfff] {
        let source = Fragment::physical(PhysAddr(start), 64);
        let refusal = segments_of(&rig.root, source).unwrap_err();
        assert_eq!(refusal.errno(), Errno::EINVAL);
    }
    let map = RawMap::new(&rig.tag32()).unwrap();
    map.try_load(rig.buffer_at(first_to_wrap, 64)).unwrap();
    assert_eq!(map.bounced_bytes(), 64);
    map.do_unload();
}

#[test]
fn memory_that_a_negative_offset_leaves_off_the_bus_is_bounced() {
    let rig = Rig::with(Setup {
        offset: -(LOW as i64),
        ..Setup::default()
    });
    let map = RawMap::new(&rig.tag().build().unwrap()).unwrap();
    for len in [8, 2 * PAGE] {
        let buffer = rig.buffer_at(LOW - PAGE as u64, len);
        for source in [
            buffer.fragment(),
            Fragment::physical(PhysAddr(LOW - PAGE as u64), len),
        ] {
            let segments = map.try_load(source).unwrap();
            map.do_sync(SyncOps::PREWRITE).unwrap();
            assert_eq!(map.bounced_bytes(), len.min(PAGE));
            assert_eq!(rig.device_read(&segments), *buffer);
            map.do_unload();
        }
    }
}

#[test]
fn an_unrestricted_tag_works_and_its_maps_grow() {
    let rig = Rig::new();
    let pages: Vec<u64> = (0..2000).map(|i| HIGH + i * 0x2000).collect();
    let buffer = rig.buffer(&pages, 0, pages.len() * PAGE);
    assert_eq!(
        segments_of(&rig.root, buffer.fragment()).unwrap().len(),
        2000
    );
    let narrow = Tag::builder(&rig.root).address_bits(32).build().unwrap();
    assert_eq!(
        lengths(&segments_of(&narrow, buffer).unwrap()),
        [PAGE; 2000]
    );
}

#[test]
fn the_top_of_the_address_space_neither_wraps_nor_joins_the_bottom() {
    let rig = Rig::new();
    let top = u64::MAX - 0xfff;
    let segments = segments_of(&rig.root, rig.buffer(&[top, 0], 0, 2 * PAGE)).unwrap();
    assert_eq!(spans(&segments), [(top, PAGE), (0, PAGE)]);
    let wrapping = Fragment::physical(PhysAddr(top), PAGE + 1);
    assert_eq!(
        segments_of(&rig.root, wrapping),
        Err(Error::Unmapped { address: top })
    );
    #[cfg(target_pointer_width = "64")]
    assert_eq!(
        segments_of(&rig.root, Fragment::physical(PhysAddr(16), usize::MAX - 1)),
        Err(Error::Unmapped { address: 16 })
    );
    let huge = Fragment::physical(PhysAddr(0), usize::MAX);
    assert_eq!(
        segments_of(&rig.root, Chain([huge, huge]))
            .unwrap_err()
            .errno(),
        Errno::EINVAL
    );
}

#[test]
fn memory_that_the_platform_does_not_know_is_refused() {
    let unknown = Fragment::new(0x5000 as *const u8, 8);
    assert_eq!(
        segments_of(&Rig::new().tag32(), unknown),
        Err(Error::Unmapped { address: 0x5000 })
    );
}

#[test]
fn counters_add_up_over_live_and_destroyed_maps() {
    let rig = Rig::new();
    let tag = rig.tag32();
    segments_of(&tag, scattered(&rig, LOW)).unwrap();
    segments_of(&tag, Fragment::new(std::ptr::null(), 0)).unwrap();
    let map = RawMap::new(&tag).unwrap();
    map.try_load(rig.buffer_at(HIGH, 5000)).unwrap();
    let counters = rig.counters();
    assert_eq!(
        (counters.loads, counters.segments, counters.bounced_bytes),
        (3, 7, 5000)
    );
    assert_eq!(counters.pool_pages_in_use, 2);
    map.do_unload();
    assert_eq!(rig.counters().pool_pages_in_use, 0);
}

#[test]
fn a_load_that_would_bounce_over_a_gibibyte_is_refused_and_takes_nothing() {
    let rig = Rig::new();
    let map = RawMap::new(&rig.shaped(0, 1).coalesce().build().unwrap()).unwrap();
    let (buffer, pages) = (rig.buffer_at(HIGH, 1 << 20), rig.counters().pool_pages);
    let refused = map.try_load(Chain(vec![buffer.fragment(); 1025]));
    assert_matches!(
        refused,
        Err(Error::PoolTooSmall {
            capacity: 0x4_0000,
            ..
        })
    );
    assert_eq!(rig.counters().pool_pages, pages);
}
