use busdma::{
    Error, PhysAddr,
    raw::{RawMap, SyncOps},
    source::{BlockRequest, CcbData, Fragment, IoVector, Pages, Part, Source},
};

use crate::rig::*;

/// What a 32-bit device reads from `source`.
fn sent(rig: &Rig, source: impl Source) -> Vec<u8> {
    let map = RawMap::new(&rig.tag32()).unwrap();
    let segments = map.try_load(source).unwrap();
    map.do_sync(SyncOps::PREWRITE).unwrap();
    let bytes = rig.device_read(&segments);
    map.do_unload();
    bytes
}

#[test]
fn an_io_vector_stops_at_its_residual_count_in_either_address_space() {
    let rig = Rig::new();
    let (a, b) = (
        rig.buffer_at(LOW, 100),
        rig.buffer(&[HIGH, HIGH + 0x5000], 4000, 300),
    );
    let expected = [&a[..], &b[..150]].concat();
    assert_eq!(
        sent(&rig, IoVector::new(&[a.raw(), b.raw()], 250)),
        expected
    );

    let user = [a.raw(), b.raw()].map(|it| it.wrapping_byte_add(USER_BIAS));
    assert_eq!(
        sent(&rig, IoVector::new(&user, 250).in_space(USER_SPACE)),
        expected
    );
    assert_eq!(sent(&rig, IoVector::new(&[a.raw()], 999)), &a[..]);
}

#[test]
fn block_requests_and_every_form_of_ccb_reach_the_device() {
    let rig = Rig::new();
    let buffer = rig.buffer(&[HIGH, LOW], 96, 5000);
    let frames = [PhysAddr(HIGH), PhysAddr(LOW)];
    let unmapped = BlockRequest::Unmapped(Pages::new(&frames, PAGE, 96, 5000).unwrap());
    let mapped = BlockRequest::Mapped(buffer.raw());
    let ranges = [(PhysAddr(HIGH + 96), 4000), (PhysAddr(LOW), 1000)];

    assert_eq!(sent(&rig, mapped), &buffer[..]);
    assert_eq!(sent(&rig, unmapped), &buffer[..]);
    assert_eq!(sent(&rig, CcbData::Virtual(buffer.raw())), &buffer[..]);
    assert_eq!(
        sent(&rig, CcbData::Physical(PhysAddr(HIGH + 96), 50)),
        &buffer[..50]
    );
    assert_eq!(
        sent(&rig, CcbData::VirtualList(&[buffer.raw(); 2])),
        buffer.repeat(2)
    );
    assert_eq!(sent(&rig, CcbData::PhysicalList(&ranges)), &buffer[..]);
    assert_eq!(sent(&rig, CcbData::Block(unmapped)), &buffer[..]);
}

#[test]
fn too_few_pages_are_refused() {
    let error = Pages::new(&[PhysAddr(LOW)], PAGE, 1, PAGE).unwrap_err();
    assert_matches!(
        error,
        Error::OutOfRange {
            start: 1,
            end: 4097,
            len: PAGE,
            ..
        }
    );
}

#[test]
fn a_part_can_span_the_pieces_of_a_pair() {
    let rig = Rig::new();
    let (a, b) = (rig.buffer_at(LOW, 10), rig.buffer_at(HIGH, 10));
    let pair = (a.fragment(), b.fragment());
    assert_eq!(
        sent(&rig, Part::new(pair, 7..12).unwrap()),
        [&a[7..], &b[..2]].concat()
    );
    assert_eq!(Part::new(pair, ..21).unwrap_err().value, pair);
}

#[test]
fn ordinary_buffers_describe_all_their_bytes() {
    fn only(mut source: impl Source) -> Fragment {
        let fragments: Vec<_> = source.fragments().collect();
        assert_eq!(fragments.len(), 1);
        fragments[0]
    }
    macro_rules! check {
        ($buffer:expr, $len:expr) => {{
            let buffer = $buffer;
            let start = buffer.as_ptr().cast();
            assert_eq!(only(buffer), Fragment::new(start, $len));
        }};
    }
    check!(vec![0_u32; 5], 20);
    check!(Box::new([0_u16; 3]), 6);
    check!(std::sync::Arc::<[u8]>::from([1, 2]), 2);
    check!(String::from("abc"), 3);
    check!(b"abcd", 4);
    check!(bytes::Bytes::from(vec![0; 9]).slice(2..), 7);
    check!(bytes::BytesMut::zeroed(11), 11);

    let words: &'static [u32] = &[1, 2, 3];
    assert_eq!(
        only(busdma::source::EmbeddedRead(words)),
        Fragment::new(words.as_ptr().cast(), 12)
    );
}

#[test]
fn an_embedded_dma_buffer_that_may_be_uninitialised_is_cleared_first() {
    let words = Box::leak(Box::new(std::mem::MaybeUninit::new([7_u16; 3])));
    let start = words.as_ptr().cast();
    let mut buffer = busdma::source::EmbeddedWrite::zeroed(words);
    assert!(buffer.fragments().eq([Fragment::new(start, 6)]));
    // SAFETY: it started initialised.
    assert_eq!(unsafe { buffer.get_ref().assume_init() }, [0; 3]);
}

#[test]
fn a_bounced_page_keeps_its_physical_offset_wherever_the_cpu_sees_it() {
    let rig = Rig::new();
    let _memory = rig.buffer_at(HIGH, 2 * PAGE);
    (rig.platform.alias_skew).store(16, std::sync::atomic::Ordering::Relaxed);
    for segment_size in [1 << 20, PAGE / 2] {
        let tag = rig.tag().address_bits(32).keep_page_offset();
        let tag = tag.max_segment_size(segment_size).build().unwrap();
        let segments = segments_of(&tag, Fragment::physical(PhysAddr(HIGH), PAGE)).unwrap();
        assert_eq!(segments[0].addr.0 % PAGE as u64, 0);
    }
}
