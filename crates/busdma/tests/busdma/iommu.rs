use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    task::{Context, Poll, Waker},
};

use busdma::{
    Bus, BusAddr, Direction, Errno, Error, FromDevice, Map, Tag, ToDevice,
    raw::{MapState, RawMap},
    source::{Chain, Fragment},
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
    let maps = [(); 5].map(|()| RawMap::new(&tag).unwrap());
    let load = |map: &RawMap| Ok(map.try_load(rig.buffer_at(LOW, 8))?[0].addr.0);
    let addresses: [Result<u64, Error>; 5] = maps.each_ref().map(load);
    let usable = [
        0xfc_ffff_e000,
        0xfc_ffff_f000,
        0x100_0000_0000,
        0x100_0000_1000,
    ];
    assert_eq!(addresses[..4], usable.map(Ok));
    assert_eq!(addresses[4].unwrap_err().errno(), Errno::ENOMEM);
    maps[2].do_unload();
    assert_eq!(load(&maps[4]), Ok(usable[2]));
    maps.iter().for_each(RawMap::do_unload);
}

#[test]
fn a_load_takes_addresses_for_its_own_size_whatever_its_map_took_before() {
    const MIB: usize = 1 << 20;
    let rig = Rig::with_iommu();
    let tag = Tag::builder(&rig.root).address_bits(24).max_size(MIB);
    let tag = tag.max_segments(1).build().unwrap();
    let maps: Vec<_> = (0..4096).map(|_| RawMap::new(&tag).unwrap()).collect();
    let buffer = rig.buffer_at(HIGH, MIB);
    let loads_of = |len| {
        let load = |map: &&RawMap| map.try_load(Fragment::new(buffer.as_ptr(), len)).is_ok();
        let count = maps.iter().take_while(load).count();
        maps[..count].iter().for_each(RawMap::do_unload);
        count
    };
    // The first of the 4,096 pages in reach is never used.
    let counts = [MIB, 1, MIB, 5 * PAGE, 1].map(loads_of);
    assert_eq!(counts, [15, 4095, 15, 819, 4095]);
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
fn two_loads_that_search_at_once_both_find_addresses() {
    let mut refused = Vec::new();
    for after in 0..12 {
        let rig = Rig::with_iommu();
        let tag = rig.tag().address_bits(16).build().unwrap();
        let held = [(); 15].map(|()| rig.hold(&tag, PAGE));
        held.iter().for_each(|it| it.do_unload());
        let (map, buffer) = (RawMap::new(&tag).unwrap(), rig.buffer_at(HIGH, 2 * PAGE));
        let rival = (Map::new(&tag).unwrap(), rig.buffer_at(HIGH, 2 * PAGE));
        rig.platform.interrupt(after, move || {
            std::mem::forget(rival.0.load(rival.1, ToDevice))
        });
        if let Err(error) = Held::load(map, buffer) {
            refused.push((after, error));
        }
        rig.platform.call_off_interruption();
    }
    assert_eq!(refused, []);
}

#[test]
fn only_the_misaligned_page_is_bounced() {
    let rig = Rig::with_iommu();
    let tag = rig.tag().alignment(16).build().unwrap();
    let buffer = rig.buffer(&[HIGH + 0x8000, LOW, HIGH], 1, 10_000);
    let transfer = Map::new(&tag).unwrap().load(buffer, ToDevice).unwrap();
    assert_eq!(lengths(transfer.segments()), [PAGE - 1, 10_001 - PAGE]);
    assert_eq!(
        rig.device_read(transfer.segments()),
        transfer.finish().1.to_vec()
    );
    assert_eq!(rig.counters().bounced_bytes, PAGE as u64 - 1);
}

#[test]
fn a_future_whose_iommu_has_panicked_gives_no_transfer() {
    let rig = Rig::with(Setup {
        iommu: true,
        bounce_pages: Some(1),
        ..Setup::default()
    });
    let tag = rig.tag().alignment(4).build().unwrap();
    let [first, second] = [(); 2].map(|()| Map::new(&tag).unwrap());
    let running = first.load(rig.buffer_at(LOW + 1, 8), ToDevice).unwrap();
    let mut loading = second.load_or_wait(rig.buffer_at(HIGH + 1, 8), ToDevice);
    drop(running.finish());
    rig.iommu.as_ref().unwrap().tables().map_panics = true;
    let mut poll = || Pin::new(&mut loading).poll(&mut Context::from_waker(Waker::noop()));
    assert!(catch_unwind(AssertUnwindSafe(&mut poll)).is_err());
    let outcome = poll().map(|it| it.map(drop).map_err(|it| it.error));
    assert_eq!(outcome, Poll::Ready(Err(Error::NotLoaded)));
}
