//! Which bounce space a load gets: zones, scattered pages and runs.

use busdma::{
    BusAddr, Tag,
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
fn tags_of_any_reach_can_bounce_under_a_small_cap_in_either_order() {
    for bits in [[32, 24], [24, 32]] {
        let rig = Rig::with_pool(4);
        let tags = bits.map(|bits| rig.tag().address_bits(bits).build().unwrap());
        let maps = tags.each_ref().map(|tag| RawMap::new(tag).unwrap());
        for map in maps {
            Held::load(map, rig.buffer_at(HIGH, 4 * PAGE)).unwrap();
        }
    }
}

#[test]
fn a_load_gathers_the_pages_that_are_free() {
    let bounce_pages = Some(16);
    for noncoherent in [false, true] {
        let rig = Rig::with(Setup {
            noncoherent,
            bounce_pages,
            ..Setup::default()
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
        assert_eq!(segments.len(), 8);
    }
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
    let parks_a_page = rig.hold(&tag, PAGE);
    parks_a_page.do_unload();
    let pieces: Vec<_> = (0..20)
        .map(|i| rig.buffer_at(2 * HIGH + i * 0x1000 + 8, 300))
        .collect();
    assert_eq!(round_trip(&rig, &tag, &pieces), [300; 20]);
}

#[test]
fn small_loads_that_stay_leave_the_rest_of_the_pool_in_one_piece() {
    let rig = Rig::with_pool(64);
    let (nic, disk) = (
        rig.shaped(2048, 1).build(),
        rig.shaped(64 * PAGE, 1).build(),
    );
    let (nic, disk) = (nic.unwrap(), disk.unwrap());
    let _one_arena = RawMap::new(&disk).unwrap();
    let beside_a_request = |slot: usize| {
        let _request = rig.hold(&disk, (2 + slot * 7 % 30) * PAGE);
        rig.hold(&nic, 2048)
    };
    let _ring: Vec<_> = (0..16).map(beside_a_request).collect();
    assert_eq!(lengths(rig.hold(&disk, 48 * PAGE).segments()), [48 * PAGE]);
}

#[test]
fn a_refusal_says_what_was_needed_free_and_allowed_and_what_raises_that() {
    let rig = Rig::with_pool(5);
    let tag = rig.tag32();
    let _held = rig.hold(&tag, 3 * PAGE);
    let refusal = rig.try_hold(&tag, 4 * PAGE).unwrap_err().to_string();
    assert!(refusal.contains("needs 4 bounce page(s)") && refusal.contains("bounce_pages"));
    let space = "2 of the tag's 5 bounce page(s) are free, and 5 are allowed";
    assert_eq!(tag.bounce_space().unwrap().to_string(), space);
    assert!(refusal.contains(space));
}

#[test]
fn a_load_packs_its_small_pieces_and_shares_no_page_with_another() {
    let rig = Rig::new();
    let pieces = || {
        Chain(
            (0..8)
                .map(|i| rig.buffer_at(HIGH + i * 0x2000, 512))
                .collect::<Vec<_>>(),
        )
    };
    let loads = [(); 2].map(|()| Held::load(RawMap::new(&rig.tag32()).unwrap(), pieces()).unwrap());
    let pages = |held: &Held| {
        held.segments()
            .iter()
            .map(|it| it.addr.0 / PAGE as u64)
            .collect::<Vec<_>>()
    };
    let [first, second] = loads.each_ref().map(pages);
    assert!(first == [first[0]; 8] && second == [second[0]; 8] && first[0] != second[0]);
}

#[test]
fn a_misaligned_buffer_takes_no_more_pages_than_its_bytes_fill() {
    let rig = Rig::with_pool(8);
    let tag = rig.shaped(8 * PAGE, 9).alignment(4).build().unwrap();
    round_trip(&rig, &tag, &[rig.buffer_at(HIGH + 16, 8 * PAGE)]);
}

#[test]
fn a_tags_most_wasteful_load_fits_the_pool_that_its_first_map_makes() {
    for (segments, len) in [(32, 2049), (8, PAGE + 1), (3, 2 * PAGE + 1)] {
        let rig = Rig::new();
        let tag = rig.shaped(segments * len, segments).build().unwrap();
        let piece = |index| rig.buffer_at(HIGH + index as u64 * 0x8000 + 8, len);
        round_trip(&rig, &tag, &(0..segments).map(piece).collect::<Vec<_>>());
    }
}
