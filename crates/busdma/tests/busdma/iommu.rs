use std::sync::atomic::Ordering::Relaxed;

use busdma::{
    Bus, BusAddr, Direction, Errno, FromDevice, Map, Tag, ToDevice,
    raw::{MapState, RawMap},
    source::Chain,
};

use crate::rig::*;

fn three_pages(rig: &Rig) -> TestBuffer {
    rig.buffer(&[HIGH + 0x8000, LOW, HIGH], 100, 10_000)
}

#[test]
fn scattered_pages_become_one_segment_in_the_devices_reach() {
    let rig = Rig::with_iommu();
    let tag = rig
        .tag()
        .address_bits(24)
        .boundary(0x10000)
        .max_segments(1)
        .build()
        .unwrap();
    let transfer = Map::new(&tag)
        .unwrap()
        .load(three_pages(&rig), ToDevice)
        .unwrap();
    let [segment] = *transfer.segments() else {
        panic!("{transfer:?}")
    };
    assert!(segment.addr.0 % 0x1000 == 100 && (0x1000..1 << 24).contains(&segment.addr.0));
    assert_eq!(rig.device_read(&[segment]), transfer.finish().1.to_vec());
    assert_eq!(
        (rig.counters().bounced_bytes, rig.counters().pool_pages),
        (0, 0)
    );
    assert!(rig.iommu.unwrap().tables().pages.is_empty());
}

#[test]
fn permissions_follow_the_direction() {
    let rig = Rig::with_iommu();
    let allows = |address: BusAddr| {
        [Direction::ToDevice, Direction::FromDevice].map(|how| {
            rig.iommu
                .as_ref()
                .unwrap()
                .translate(address.0, how)
                .is_some()
        })
    };
    let sending = Map::new(&rig.tag32())
        .unwrap()
        .load(three_pages(&rig), ToDevice)
        .unwrap();
    assert_eq!(allows(sending.segments()[0].addr), [true, false]);
    let (map, buffer) = sending.finish();
    let receiving = map.load(buffer, FromDevice).unwrap();
    assert_eq!(allows(receiving.segments()[0].addr), [false, true]);
    receiving.finish();
}

#[test]
fn addresses_come_from_usable_ranges_less_reserved_ones_and_are_given_back() {
    let rig = Rig::new();
    let range = |first: u64, last: u64| BusAddr(first)..=BusAddr(last);
    let root = Bus::builder(rig.platform.clone())
        .iommu(
            FakeIommu::default(),
            [range(0xfc_ffff_e000, 0x100_0000_1fff), range(0, 0xfff)],
        )
        .reserve(range(0xfd_0000_0000, 0xff_ffff_ffff));
    let tag = Tag::builder(&root.build().unwrap())
        .max_size(PAGE)
        .max_segments(1)
        .build()
        .unwrap();
    let maps = [(); 2].map(|()| RawMap::new(&tag).unwrap());
    let addresses = maps
        .each_ref()
        .map(|map| map.try_load(rig.buffer_at(LOW, 8)).unwrap()[0].addr.0);
    assert_eq!(addresses, [0xfc_ffff_e000, 0x100_0000_0000]);
    assert_eq!(RawMap::new(&tag).unwrap_err().errno(), Errno::ENOMEM);
    maps.into_iter().for_each(|map| map.do_unload());
    assert!(RawMap::new(&tag).is_ok());
}

#[test]
fn the_gaps_that_earlier_maps_leave_do_not_lengthen_the_search_but_are_used_in_the_end() {
    let rig = Rig::with(Setup {
        iommu: true,
        bounce_pages: Some(0),
        ..Setup::default()
    });
    // Each map takes two pages, of the 4,095 in reach.
    let small = rig.tag().address_bits(24).max_size(PAGE).max_segments(1);
    let small = small.build().unwrap();
    let aligned = Tag::builder(&small).alignment(0x4000).build().unwrap();
    let locks_taken = || rig.platform.times_locked.swap(0, Relaxed);
    let mut maps = Vec::new();
    let costs = [(); 1023].map(|()| {
        maps.push(RawMap::new(&aligned).unwrap());
        locks_taken()
    });
    assert_eq!(costs[10], costs[1000]);
    assert!(RawMap::new(&aligned).is_err());
    drop(maps.swap_remove(500));
    maps.push(RawMap::new(&aligned).unwrap());
    maps.extend(std::iter::from_fn(|| RawMap::new(&small).ok()));
    assert_eq!(maps.len(), 1023 + 1024);
}

#[test]
fn segments_further_apart_than_one_unmap_can_span_are_refused() {
    let rig = Rig::with(Setup {
        iommu: true,
        bounce_pages: Some(0),
        ..Setup::default()
    });
    let tag = rig.tag().alignment(1 << 32).build().unwrap();
    let loaded = segments_of(&tag, Chain([rig.buffer_at(LOW, 8), rig.buffer_at(HIGH, 8)]));
    assert_eq!(loaded.is_ok(), usize::BITS > 32);
    assert!(rig.iommu.unwrap().tables().pages.is_empty());
}

#[test]
fn an_address_whose_unmap_failed_is_never_used_again() {
    let rig = Rig::with_iommu();
    let tag = rig.tag32();
    let map = RawMap::new(&tag).unwrap();
    let stuck = map.try_load(rig.buffer_at(LOW, 8)).unwrap();
    rig.iommu.as_ref().unwrap().tables().unmap_fails = true;
    map.do_unload();
    rig.iommu.as_ref().unwrap().tables().unmap_fails = false;
    assert_eq!(rig.counters().failed_unmaps, 1);
    assert_ne!(map.try_load(rig.buffer_at(LOW, 8)).unwrap(), stuck);
    map.do_unload();
    drop(map);
    assert_ne!(segments_of(&tag, rig.buffer_at(LOW, 8)).unwrap(), stuck);
}

#[test]
fn a_failure_of_any_map_call_leaves_nothing_mapped() {
    for call in 1..=3 {
        let rig = Rig::with_iommu();
        let iommu = rig.iommu.as_ref().unwrap();
        let map = RawMap::new(&rig.tag32()).unwrap();
        iommu.tables().failing_call = Some(call);
        assert_eq!(map.try_load(three_pages(&rig)), Err(FakeIommu::FULL));
        assert_eq!(
            (map.state(), iommu.tables().pages.len()),
            (MapState::Unloaded, 0)
        );
    }
}

#[test]
fn resident_memory_is_not_mapped_again_if_it_suits_the_tag() {
    let rig = Rig::with_iommu();
    let iommu = rig.iommu.as_ref().unwrap();
    iommu.tables().resident_from = Some(HIGH);
    let chain = || Chain([rig.buffer_at(HIGH, 5000), rig.buffer_at(HIGH + 0x9000, 8)]);
    for tag in [rig.tag().build().unwrap(), rig.root.clone()] {
        assert_eq!(
            spans(&segments_of(&tag, chain()).unwrap()),
            [(HIGH, 5000), (HIGH + 0x9000, 8)]
        );
    }
    assert_eq!(iommu.tables().map_calls, 0);
    assert!(segments_of(&rig.tag32(), chain()).unwrap()[0].addr.0 < 1 << 32);
}

#[test]
fn the_rest_of_a_mapped_bounce_page_holds_no_other_loads_bytes() {
    let rig = Rig::with(Setup {
        iommu: true,
        bounce_pages: Some(1),
        ..Setup::default()
    });
    let map = Map::new(&rig.tag().alignment(16).build().unwrap()).unwrap();
    let (map, _) = map
        .load(rig.buffer_at(LOW + 1, 4000), ToDevice)
        .unwrap()
        .finish();
    let transfer = map.load(rig.buffer_at(HIGH + 1, 10), ToDevice).unwrap();
    let mut page = transfer.segments()[0];
    page.len = PAGE;
    assert_eq!(rig.device_read(&[page])[10..], [0; PAGE - 10]);
    transfer.finish();
}
