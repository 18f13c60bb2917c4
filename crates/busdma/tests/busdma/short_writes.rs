//! Receiving without copying in, and taking back only what a device says that it wrote.

use busdma::{
    Fill, FromDevice, Map,
    port::CacheOp,
    raw::{RawMap, SyncOps},
    source::Fragment,
};

use crate::rig::*;

const LEN: usize = 2048;
const OLD: u8 = 1;
const NEW: u8 = 2;

/// In place and bounced, with and without a cache.
fn cases() -> impl Iterator<Item = (Rig, Map, TestBuffer)> {
    let cases = [(false, LOW), (false, HIGH), (true, LOW), (true, HIGH)];
    cases.into_iter().map(|(noncoherent, address)| {
        let rig = Rig::with(Setup {
            noncoherent,
            ..Setup::default()
        });
        let (map, mut buffer) = (Map::new(&rig.tag32()).unwrap(), rig.buffer_at(address, LEN));
        buffer.fill(OLD);
        (rig, map, buffer)
    })
}

fn all_are(bytes: &[u8], allowed: &[u8]) -> bool {
    bytes.iter().all(|byte| allowed.contains(byte))
}

#[test]
fn fill_copies_nothing_in() {
    let rig = Rig::new();
    let (tag, mut buffer) = (rig.tag32(), rig.buffer_at(HIGH, LEN));
    buffer.fill(OLD);
    let raw = Held::load(RawMap::new(&tag).unwrap(), buffer.fragment()).unwrap();
    raw.do_sync(SyncOps::PREREAD | SyncOps::FILL).unwrap();
    assert!(all_are(&rig.device_read(raw.segments()), &[0]));
    raw.do_sync(SyncOps::PREWRITE).unwrap();
    assert!(all_are(&rig.device_read(raw.segments()), &[OLD]));

    let transfer = Map::new(&tag).unwrap().load(buffer, Fill).unwrap();
    assert!(all_are(&rig.device_read(transfer.segments()), &[0]));
    let transfer = transfer.pause_first(0).resume();
    assert!(all_are(&rig.device_read(transfer.segments()), &[0]));
    transfer.finish();
}

#[test]
fn only_the_first_bytes_are_copied_out_and_all_are_invalidated() {
    let rig = Rig::noncoherent();
    let mut buffer = rig.buffer_at(HIGH, LEN);
    buffer.fill(OLD);
    let transfer = Map::new(&rig.tag32()).unwrap().load(buffer, Fill).unwrap();
    let (start, mut finished) = (transfer.segments()[0].addr.0, None);
    rig.device_write(transfer.segments(), &[NEW; LEN]);
    let events = rig
        .platform
        .record(|| finished = Some(transfer.finish_first(60).1));
    let buffer = finished.unwrap();
    assert!(all_are(&buffer[..60], &[NEW]) && all_are(&buffer[60..], &[OLD]));
    let invalidate = Event::Cache(CacheOp::Invalidate, start, LEN);
    assert_eq!(events, [Event::Barrier, invalidate, Event::Barrier]);
}

#[test]
fn a_device_that_lies_about_its_length_spoils_nothing() {
    const WRITTEN: usize = 100;
    for claimed in [0, 1, WRITTEN, WRITTEN + 1, LEN, LEN + 1, usize::MAX] {
        for (rig, map, buffer) in cases() {
            let neighbour = buffer.raw().cast::<u8>().wrapping_add(LEN);
            let transfer = map.load(buffer, Fill).unwrap();
            rig.device_write(transfer.segments(), &[NEW; WRITTEN]);
            // SAFETY: it is in the rig's page, and outside the buffer.
            unsafe { neighbour.write(0x5a) };
            let (_, buffer) = transfer.finish_first(claimed);
            assert!(all_are(&buffer[..claimed.min(WRITTEN)], &[NEW]));
            assert!(all_are(&buffer[..WRITTEN], &[OLD, NEW]));
            assert!(all_are(&buffer[WRITTEN..], &[OLD, 0]));
            // SAFETY: as above.
            assert_eq!(unsafe { neighbour.read() }, 0x5a);
        }
    }
}

#[test]
fn without_fill_a_length_that_is_too_large_leaves_the_buffers_own_bytes() {
    for (rig, map, buffer) in cases() {
        let transfer = map.load(buffer, FromDevice).unwrap();
        rig.device_write(transfer.segments(), &[NEW; 100]);
        let (_, buffer) = transfer.finish_first(usize::MAX);
        assert!(all_are(&buffer[..100], &[NEW]) && all_are(&buffer[100..], &[OLD]));
    }
}

#[test]
fn a_paused_buffer_receives_packets_of_any_length_one_after_another() {
    for (rig, map, buffer) in cases() {
        let mut transfer = map.load(buffer, Fill).unwrap();
        for len in [1514, 60, LEN, 0, 61] {
            let packet = pattern(len as u64, len);
            rig.device_write(transfer.segments(), &packet);
            let mut mapped = transfer.pause_first(len);
            assert!(mapped[..len] == packet);
            mapped.fill(OLD);
            transfer = mapped.resume();
        }
        transfer.finish();
    }
}

#[test]
fn the_first_bytes_of_a_chain_are_counted_across_its_pieces() {
    let rig = Rig::noncoherent();
    let mut pieces = [HIGH, LOW, HIGH + 0x2000].map(|address| rig.buffer_at(address, 2 * LINE));
    pieces.iter_mut().for_each(|piece| piece.fill(OLD));
    let map = Map::new(&rig.tag32()).unwrap();
    let transfer = map.load(busdma::source::Chain(pieces), Fill).unwrap();
    rig.device_write(transfer.segments(), &[NEW; 6 * LINE]);
    let bytes = transfer
        .finish_first(5 * LINE)
        .1
        .0
        .map(|it| it.to_vec())
        .concat();
    assert!(all_are(&bytes[..5 * LINE], &[NEW]) && all_are(&bytes[5 * LINE..], &[OLD]));
}

#[test]
fn safe_code_gets_no_stale_line_however_little_the_device_claims() {
    for (rig, map, buffer) in cases() {
        let transfer = map.load(buffer, FromDevice).unwrap();
        let is_in_place = transfer.segments()[0].addr.0 == LOW;
        rig.device_write(transfer.segments(), &[NEW; LEN]);
        let mapped = transfer.pause_first(64);
        assert!(all_are(
            &mapped[64..],
            &[if is_in_place { NEW } else { OLD }]
        ));
    }
}

#[test]
fn a_later_preread_keeps_what_the_device_has_written_since_the_postread() {
    for (rig, map, buffer) in cases() {
        // The buffer ends within a cache line, which must not be written back either.
        let source = Fragment::new(buffer.as_ptr(), LEN - 8);
        let raw = Held::load(RawMap::new(map.tag()).unwrap(), source).unwrap();
        raw.do_sync(SyncOps::PRE).unwrap();
        raw.do_sync(SyncOps::POSTREAD).unwrap();
        rig.device_write(raw.segments(), &[NEW; LEN - 8]);
        raw.do_sync(SyncOps::PREREAD).unwrap();
        raw.do_sync(SyncOps::POSTREAD).unwrap();
        assert!(all_are(&buffer[..LEN - 8], &[NEW]));
    }
}

#[test]
fn prereads_of_separate_ranges_each_keep_the_buffers_own_bytes() {
    let rig = Rig::new();
    let mut buffer = rig.buffer_at(HIGH, LEN);
    buffer.fill(OLD);
    let raw = Held::load(RawMap::new(&rig.tag32()).unwrap(), buffer.fragment()).unwrap();
    // SAFETY: one thread, and the platform keeps the buffer.
    let preread = |range| unsafe { raw.sync_range(SyncOps::PREREAD, range) }.unwrap();
    preread(0..100);
    rig.device_write(raw.segments(), &[NEW; 100]);
    preread(100..LEN);
    raw.do_sync(SyncOps::POSTREAD).unwrap();
    assert!(all_are(&buffer[..100], &[NEW]) && all_are(&buffer[100..], &[OLD]));
}
