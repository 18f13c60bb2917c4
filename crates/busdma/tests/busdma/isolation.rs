//! No load sees the bytes of another tag's, in either direction, or in the padding around its own.

use busdma::{Bidirectional, BusAddr, Fill, FromDevice, Map, Segment, Tag};

use crate::rig::*;

const POOL: usize = 4;
const SENT: u8 = 0x51;
const RECEIVED: u8 = 0x52;
/// What the rig's memory holds when it is allocated, for the CPU and for the device.
const LEFT_BY_THE_KERNEL: [u8; 2] = [0xaa, 0xee];

fn rigs() -> impl Iterator<Item = Rig> {
    let buses = [(false, false), (true, false), (false, true), (true, true)];
    let bounce_pages = Some(POOL);
    let setup = move |(noncoherent, iommu)| Setup {
        noncoherent,
        iommu,
        bounce_pages,
        offset: 0,
    };
    buses.into_iter().map(setup).map(Rig::with)
}

/// It bounces all of a misaligned buffer, so it does so behind an IOMMU too.
fn tag(rig: &Rig) -> Tag {
    rig.tag()
        .address_bits(32)
        .alignment(2)
        .keep_page_offset()
        .build()
        .unwrap()
}

fn filled(rig: &Rig, byte: u8, len: usize) -> TestBuffer {
    let mut buffer = rig.buffer_at(HIGH + 1, len);
    buffer.fill(byte);
    buffer
}

/// Another tag fills the pool with what it sends, and its device overwrites half.
fn leave_secrets(rig: &Rig) -> Map {
    let secret = filled(rig, SENT, POOL * PAGE - 1);
    let transfer = Map::new(&tag(rig))
        .unwrap()
        .load(secret, Bidirectional)
        .unwrap();
    rig.device_write(transfer.segments(), &[RECEIVED; POOL * PAGE / 2]);
    transfer.finish().0
}

fn assert_no_secret(bytes: &[u8]) {
    let is_secret = |byte: &&u8| {
        [[SENT, RECEIVED], LEFT_BY_THE_KERNEL]
            .as_flattened()
            .contains(byte)
    };
    assert_eq!(bytes.iter().find(is_secret), None);
}

/// The segments, widened to whole blocks: a sector, as a careless device reads, or a page of an IOMMU.
fn with_padding(rig: &Rig, segments: &[Segment]) -> Vec<Segment> {
    let block = if rig.iommu.is_some() { PAGE } else { 512 } as u64;
    let widen = |it: &Segment| {
        let start = it.addr.0 - it.addr.0 % block;
        let end = (it.addr.0 + it.len as u64).next_multiple_of(block);
        Segment {
            addr: BusAddr(start),
            len: (end - start) as usize,
        }
    };
    segments.iter().map(widen).collect()
}

const LENGTHS: [usize; 4] = [1, 600, PAGE + 7, 3 * PAGE + 1];

#[test]
fn a_device_that_reads_past_its_bytes_sees_none_of_another_tags() {
    for (rig, len) in LENGTHS
        .into_iter()
        .flat_map(|len| rigs().map(move |rig| (rig, len)))
    {
        let _other = leave_secrets(&rig);
        let map = Map::new(&tag(&rig)).unwrap();
        let transfer = map.load(filled(&rig, 1, len), Bidirectional).unwrap();
        assert_no_secret(&rig.device_read(&with_padding(&rig, transfer.segments())));
        transfer.finish();
    }
}

#[test]
fn nor_does_one_that_is_given_a_load_before_any_sync() {
    for rig in rigs() {
        let _other = leave_secrets(&rig);
        let map = busdma::raw::RawMap::new(&tag(&rig)).unwrap();
        let held = Held::load(map, filled(&rig, 1, 3 * PAGE)).unwrap();
        assert_no_secret(&rig.device_read(held.segments()));
    }
}

#[test]
fn a_device_that_writes_nothing_leaves_the_driver_none_of_another_tags() {
    for (rig, len) in LENGTHS
        .into_iter()
        .flat_map(|len| rigs().map(move |rig| (rig, len)))
    {
        let mut other = leave_secrets(&rig);
        let map = Map::new(&tag(&rig)).unwrap();
        let (map, buffer) = map.load(filled(&rig, 1, len), Fill).unwrap().finish();
        assert_no_secret(&buffer);

        // The space changes hands again, between two loads of one map.
        other = other
            .load(filled(&rig, SENT, POOL * PAGE - 1), Bidirectional)
            .unwrap()
            .finish()
            .0;
        let (map, buffer) = map.load(buffer, Fill).unwrap().finish();
        assert_no_secret(&buffer);
        let (_, buffer) = map.load(filled(&rig, 1, len), FromDevice).unwrap().finish();
        assert!(buffer.iter().all(|&byte| byte == 1));
        drop(other);
    }
}

#[test]
fn new_pool_memory_shows_nothing_of_its_last_user() {
    for rig in rigs() {
        let map = Map::new(&tag(&rig)).unwrap();
        assert_no_secret(
            &map.load(filled(&rig, 1, 3 * PAGE), Fill)
                .unwrap()
                .finish()
                .1,
        );
    }
}

#[test]
fn a_reservation_is_cleared_on_its_way_in_and_on_its_way_out() {
    for rig in rigs() {
        let other = leave_secrets(&rig);
        let reserved = rig
            .shaped(PAGE, 1)
            .alignment(2)
            .allocate_now()
            .build()
            .unwrap();
        let map = Map::new(&reserved).unwrap();
        let (map, mut buffer) = map.load(filled(&rig, 1, PAGE - 1), Fill).unwrap().finish();
        assert_no_secret(&buffer);

        buffer.fill(2);
        drop((map.load(buffer, Bidirectional).unwrap().finish(), reserved));
        let (_, buffer) = other
            .load(filled(&rig, 1, POOL * PAGE - 1), Fill)
            .unwrap()
            .finish();
        assert!(!buffer.contains(&2));
    }
}
