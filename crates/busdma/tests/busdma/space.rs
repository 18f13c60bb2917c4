//! Which bounce space a load gets: zones, gathered pages, and parts of a page.

use std::collections::BTreeSet;

use busdma::{
    BusAddr, Error, Tag,
    raw::{RawMap, SyncOps},
    source::Chain,
};

use crate::rig::*;

/// Fills a pool of `pages`, and keeps only the pages for which `stays` holds, counted from the lowest.
fn pin_pages(rig: &Rig, pages: usize, stays: impl Fn(usize) -> bool) -> Vec<Held> {
    let tag = rig.shaped(PAGE, 1).build().unwrap();
    let mut all: Vec<_> = (0..pages).map(|_| rig.hold(&tag, PAGE)).collect();
    all.sort_by_key(|held| held.segments()[0].addr);
    let kept = all.into_iter().enumerate().filter(|it| stays(it.0));
    kept.map(|it| it.1).collect()
}

/// Sends the pieces to the device, gets other bytes back, and returns the segments' lengths.
fn round_trip(rig: &Rig, tag: &Tag, pieces: &[TestBuffer]) -> Vec<usize> {
    let bytes = || pieces.iter().flat_map(|it| it.to_vec()).collect::<Vec<_>>();
    let source = Chain(pieces.iter().map(TestBuffer::fragment).collect::<Vec<_>>());
    let held = Held::load(RawMap::new(tag).unwrap(), source).unwrap();
    held.do_sync(SyncOps::PRE).unwrap();
    assert!(rig.device_read(held.segments()) == bytes());
    let reply = pattern(1, held.size());
    rig.device_write(held.segments(), &reply);
    held.do_sync(SyncOps::POST).unwrap();
    assert!(bytes() == reply);
    lengths(held.segments())
}

#[test]
fn a_waiter_in_one_zone_does_not_hold_back_another() {
    let rig = Rig::new();
    let tag = |low, high| {
        let tag = Tag::builder(&rig.root).window(BusAddr(low), BusAddr(high));
        tag.max_size(1 << 20).max_segments(1).build().unwrap()
    };
    let (low, high) = (tag(u32::MAX.into(), u64::MAX), tag(0, 2 * HIGH));
    let first = rig.hold(&low, 1 << 20);
    rig.platform
        .allocations_left
        .store(0, std::sync::atomic::Ordering::Relaxed);
    let mut waiter = rig.wait(&low, 1 << 20);
    rig.platform
        .allocations_left
        .store(9, std::sync::atomic::Ordering::Relaxed);
    assert!(waiter.run().is_none());

    assert!(rig.hold(&high, PAGE).segments()[0].addr.0 > 2 * HIGH);
    drop(first);
    waiter.run().unwrap().unwrap().finish();
}

#[test]
fn tags_of_any_reach_share_a_small_pool_in_either_order() {
    for bits in [[32, 24], [24, 32]] {
        let rig = Rig::with_pool(4);
        let tags = bits.map(|bits| rig.tag().address_bits(bits).build().unwrap());
        let maps = tags.each_ref().map(|tag| RawMap::new(tag).unwrap());
        for map in maps {
            Held::load(map, rig.buffer_at(HIGH, 4 * PAGE)).unwrap();
        }
    }
}

/// The first tag cannot reach low memory, so its arena is of no use to the second.
fn tags_that_want_the_whole_cap_elsewhere(rig: &Rig) -> [Tag; 2] {
    let high = rig.tag().window(BusAddr(0), BusAddr(2 * HIGH));
    [high.build().unwrap(), rig.tag32()]
}

#[test]
fn a_map_that_is_created_under_a_full_cap_can_bounce() {
    let rig = Rig::with_pool(4);
    let [high, low] = tags_that_want_the_whole_cap_elsewhere(&rig);
    let in_flight = rig.hold(&high, PAGE);
    let created = RawMap::new(&low);
    drop(in_flight);
    if let Ok(map) = created {
        Held::load(map, rig.buffer_at(HIGH, 100)).unwrap();
    }
}

#[test]
fn a_load_gathers_the_pages_that_are_free() {
    let bounce_pages = Some(16);
    for (noncoherent, iommu) in [(false, false), (true, false), (true, true)] {
        let rig = Rig::with(Setup {
            noncoherent,
            iommu,
            bounce_pages,
            offset: 0,
        });
        let pins = rig.shaped(PAGE, 1).alignment(2).build().unwrap();
        let pin = |_| {
            Held::load(
                RawMap::new(&pins).unwrap(),
                rig.buffer_at(HIGH + 1, PAGE - 1),
            )
        };
        let all: Vec<_> = (0..16).map(|i| pin(i).unwrap()).collect();
        let _every_other: Vec<_> = all.into_iter().step_by(2).collect();
        let buffer = rig.buffer_at(2 * HIGH, 8 * PAGE - 1);
        let segments = round_trip(&rig, &rig.tag32(), &[buffer]);
        assert_eq!(segments.len(), if iommu { 1 } else { 8 });
    }
}

#[test]
fn a_load_with_few_segments_gathers_runs_of_pages() {
    let rig = Rig::with_pool(16);
    let _pins = pin_pages(&rig, 16, |page| page % 4 == 3);
    let tag = |segments| rig.shaped(9 * PAGE, segments).build().unwrap();
    let buffer = rig.buffer_at(2 * HIGH, 9 * PAGE);
    assert_eq!(round_trip(&rig, &tag(3), &[buffer]), [3 * PAGE; 3]);
    let refusal = rig.try_hold(&tag(2), 9 * PAGE).unwrap_err();
    assert_eq!(refusal, Error::WouldWait { pages: 9 });
}

#[test]
fn a_waiter_is_served_as_soon_as_enough_pages_are_free_anywhere() {
    let rig = Rig::with_pool(16);
    let mut pins = pin_pages(&rig, 16, |_| true);
    let mut waiter = rig.wait(&rig.tag32(), 4 * PAGE);
    for page in [12, 8, 4, 0] {
        assert!(waiter.run().is_none());
        pins.remove(page);
    }
    let transfer = waiter.run().unwrap().unwrap();
    let seen = rig.device_read(transfer.segments());
    assert!(seen == transfer.finish().1[..]);
}

#[test]
fn a_long_chain_loads_after_it_has_had_to_look_for_space() {
    let rig = Rig::with_pool(2);
    let tag = rig.tag32();
    let keeps_a_lease = rig.hold(&tag, PAGE);
    keeps_a_lease.do_unload();
    let pieces: Vec<_> = (0..20)
        .map(|i| rig.buffer_at(2 * HIGH + i * 0x1000 + 8, 300))
        .collect();
    assert_eq!(round_trip(&rig, &tag, &pieces), [300; 20]);
}

#[test]
fn a_shorter_load_keeps_its_maps_block_until_another_needs_the_rest() {
    let rig = Rig::with_pool(16);
    let held = rig.hold(&rig.shaped(8 * PAGE, 1).build().unwrap(), 8 * PAGE);
    let start = held.segments()[0].addr;
    held.do_unload();
    let buffer = rig.buffer_at(2 * HIGH, PAGE + 1);
    assert_eq!(held.try_load(buffer.fragment()).unwrap()[0].addr, start);
    let _rest = rig.hold(&rig.shaped(14 * PAGE, 1).build().unwrap(), 14 * PAGE);
    assert_eq!(rig.counters().pool_pages_in_use, 16);
    held.do_sync(SyncOps::PREWRITE).unwrap();
    assert!(rig.device_read(held.segments()) == buffer[..]);
}

#[test]
fn small_loads_share_a_page() {
    for (len, each_page) in [(60, 8), (1000, 4), (2048, 2)] {
        let rig = Rig::with_pool(16);
        let tag = rig.shaped(2048, 1).build().unwrap();
        let all: Vec<_> = (0..16 * each_page).map(|_| rig.hold(&tag, len)).collect();
        let starts: BTreeSet<_> = all.iter().map(|it| it.segments()[0].addr.0).collect();
        let mut neighbours = starts.iter().zip(starts.iter().skip(1));
        assert!(starts.len() == all.len() && neighbours.all(|(a, b)| b - a >= len as u64));
        assert_eq!(
            rig.try_hold(&tag, len).unwrap_err(),
            Error::WouldWait { pages: 1 }
        );
    }
}

#[test]
fn an_aligned_load_finds_the_one_hole_that_suits_it() {
    let rig = Rig::with_pool(16);
    let small = rig.shaped(512, 1).build().unwrap();
    let mut all: Vec<_> = (0..128).map(|_| rig.hold(&small, 512)).collect();
    all.sort_by_key(|held| held.segments()[0].addr);
    let hole = all[8].segments()[0].addr;
    all.drain(121..125);
    all.drain(8..12);
    let aligned = rig.shaped(2048, 1).alignment(2048).build().unwrap();
    assert_eq!(rig.hold(&aligned, 2048).segments()[0].addr, hole);
}

#[test]
fn small_loads_that_stay_leave_the_rest_of_the_pool_in_one_piece() {
    let rig = Rig::with_pool(64);
    let (nic, disk) = (
        rig.shaped(2048, 1).build(),
        rig.shaped(48 * PAGE, 1).build(),
    );
    let (nic, disk) = (nic.unwrap(), disk.unwrap());
    let beside_a_request = |slot: usize| {
        let _request = rig.hold(&disk, (2 + slot * 7 % 30) * PAGE);
        rig.hold(&nic, 2048)
    };
    let _ring: Vec<_> = (0..32).map(beside_a_request).collect();
    assert_eq!(lengths(rig.hold(&disk, 48 * PAGE).segments()), [48 * PAGE]);
}

#[test]
fn a_refusal_says_what_was_needed_free_and_allowed_and_what_raises_that() {
    let rig = Rig::with_pool(5);
    let tag = rig.tag32();
    let _held = rig.hold(&tag, 3 * PAGE);
    let refusal = rig.try_hold(&tag, 4 * PAGE).unwrap_err().to_string();
    assert!(refusal.contains("needs 4 bounce page(s)") && refusal.contains("bounce_pages"));
    assert_eq!(
        tag.bounce_space().unwrap().to_string(),
        "2 of the tag's 5 bounce page(s) are free, and 5 are allowed"
    );
}
