//! Where segments meet, for drivers that build page lists from them.

use busdma::{
    PhysAddr, Segment, TagBuilder,
    raw::RawMap,
    source::{Chain, Pages},
};

use crate::rig::*;

const BUSES: [(bool, bool); 4] = [(false, false), (true, false), (false, true), (true, true)];

fn rigs() -> impl Iterator<Item = Rig> {
    let setup = |(noncoherent, iommu)| Setup {
        noncoherent,
        iommu,
        ..Setup::default()
    };
    BUSES.into_iter().map(setup).map(Rig::with)
}

fn load(tag: TagBuilder, buffer: TestBuffer) -> Vec<Segment> {
    segments_of(&tag.build().unwrap(), buffer).unwrap()
}

/// Each segment's offset in its page, and its length.
fn page_list(segments: &[Segment]) -> Vec<(usize, usize)> {
    segments
        .iter()
        .map(|it| (it.addr.0 as usize % PAGE, it.len))
        .collect()
}

#[test]
fn a_tag_whose_boundary_is_one_page_gets_a_page_list_on_every_bus() {
    for rig in rigs() {
        for pages in [
            [LOW, LOW + 0x1000, LOW + 0x2000],
            [HIGH, LOW, HIGH + 0x5000],
            [LOW, HIGH, LOW + 0x5000],
        ] {
            let tag = rig.shaped(1 << 20, 257).alignment(4).boundary(PAGE as u64);
            let segments = load(tag, rig.buffer(&pages, 32, 2 * PAGE));
            assert_eq!(page_list(&segments), [(32, PAGE - 32), (0, PAGE), (0, 32)]);
        }
    }
}

#[test]
fn a_misaligned_buffer_is_still_a_page_list_whether_it_is_one_fragment_or_one_for_each_page() {
    for rig in rigs() {
        let tag = rig.shaped(1 << 20, 257).alignment(4).boundary(PAGE as u64);
        let tag = tag.build().unwrap();
        let pages = [LOW, LOW + 0x5000, LOW + 0x2000];
        let buffer = rig.buffer(&pages, 1, 2 * PAGE);
        let pages = pages.map(PhysAddr);
        let unmapped = Pages::new(&pages, PAGE, 1, 2 * PAGE).unwrap();
        for segments in [segments_of(&tag, unmapped), segments_of(&tag, buffer)] {
            assert_eq!(page_list(&segments.unwrap()), [(0, PAGE), (0, PAGE)]);
        }
    }
}

#[test]
fn it_gives_up_the_offset_only_if_the_load_would_not_fit() {
    let rig = Rig::new();
    let tag = rig.shaped(PAGE, 1).boundary(PAGE as u64);
    assert_eq!(
        page_list(&load(tag, rig.buffer_at(HIGH + 32, PAGE))),
        [(0, PAGE)]
    );
    let tag = rig.shaped(PAGE, 1).boundary(PAGE as u64).keep_page_offset();
    assert!(segments_of(&tag.build().unwrap(), rig.buffer_at(HIGH + 32, PAGE)).is_err());
}

#[test]
fn with_page_offsets_kept_the_segment_size_cuts_only_at_a_page_edge() {
    for rig in rigs() {
        for start in [LOW, HIGH] {
            let tag = rig
                .shaped(4 * PAGE, 5)
                .max_segment_size(PAGE + 100)
                .keep_page_offset();
            let segments = load(tag, rig.buffer_at(start + 1024, 3 * PAGE));
            assert_eq!(
                page_list(&segments),
                [(1024, 3072), (0, PAGE), (0, PAGE), (0, 1024)]
            );
        }
    }
}

#[test]
fn a_shared_cache_line_takes_its_whole_part_of_the_page_with_it() {
    let rig = Rig::noncoherent();
    let buffer = rig.buffer_at(LOW + 32, 2 * PAGE);
    let held = Held::load(RawMap::new(&rig.tag32()).unwrap(), buffer).unwrap();
    let bounced: Vec<_> = held.bounces().map(|it| (it.offset, it.len)).collect();
    assert_eq!(bounced, [(0, PAGE - 32), (2 * PAGE - 32, 32)]);
    assert_eq!(spans(held.segments())[1], (LOW + 0x1000, PAGE));
}

#[test]
fn a_bounced_buffer_that_must_be_cut_is_cut_where_its_own_pages_end() {
    let rig = Rig::new();
    let tag = rig.shaped(4 * PAGE, 5).max_segment_size(PAGE);
    let segments = load(tag, rig.buffer_at(HIGH + 100, 2 * PAGE));
    assert_eq!(lengths(&segments), [PAGE - 100, PAGE, 100]);
}

#[test]
fn a_fragment_that_owns_its_lines_stays_in_place_whatever_comes_with_it() {
    let rig = Rig::noncoherent();
    let (packet, whole_lines) = (
        rig.buffer_at(LOW + 2, 1514),
        rig.buffer_at(LOW + 0x2000, LINE),
    );
    // SAFETY: nothing else is in the packet's page.
    let packet = unsafe { packet.fragment().with_own_lines() };
    let (tag, in_place) = (rig.tag32(), (LOW + 2, 1514));
    assert_eq!(spans(&segments_of(&tag, packet).unwrap()), [in_place]);
    assert_eq!(
        spans(&segments_of(&tag, (packet, whole_lines)).unwrap())[0],
        in_place
    );
}

#[test]
fn bounced_pieces_that_could_be_joined_keep_to_the_boundary() {
    let rig = Rig::new();
    let tag = rig
        .shaped(4 * PAGE, 8)
        .boundary(2 * PAGE as u64)
        .build()
        .unwrap();
    let pieces = [(HIGH, PAGE - 8), (2 * HIGH, 2 * PAGE), (3 * HIGH, 100)];
    let buffers = pieces.map(|(start, len)| rig.buffer_at(start, len));
    let chain = Chain(buffers.each_ref().map(TestBuffer::fragment));
    let segments = segments_of(&tag, chain).unwrap();
    let frame = |address: u64| address / (2 * PAGE as u64);
    assert!(
        spans(&segments)
            .iter()
            .all(|&(start, len)| frame(start) == frame(start + len as u64 - 1))
    );
    assert_eq!(lengths(&segments).iter().sum::<usize>(), 3 * PAGE + 92);
}

#[test]
fn a_coalesced_load_fills_segments_that_are_shorter_than_the_alignment() {
    let rig = Rig::new();
    let tag = rig.shaped(PAGE, 5).alignment(512).max_segment_size(100);
    let pieces = [(0xf00, 121), (0x22d9, 135), (0x4f00, 185)];
    let buffers = pieces.map(|(start, len)| rig.buffer_at(LOW + start, len));
    let chain = Chain(buffers.each_ref().map(TestBuffer::fragment));
    let segments = segments_of(&tag.coalesce().build().unwrap(), chain).unwrap();
    assert_eq!(lengths(&segments), [100, 100, 100, 100, 41]);
}

#[test]
fn a_window_that_ends_at_a_misaligned_byte_takes_the_rest_of_the_buffer_with_it() {
    let rig = Rig::new();
    let window = (busdma::BusAddr(LOW - 1), busdma::BusAddr(LOW + 0xabc));
    let tag = busdma::Tag::builder(&rig.root).window(window.0, window.1);
    let segments = load(
        tag.alignment(64).max_segments(1),
        rig.buffer(&[LOW, HIGH], 0, 2 * PAGE),
    );
    assert_eq!(lengths(&segments), [2 * PAGE]);
}

/// The lengths of the segments for pieces that are out of reach: each an offset from `HIGH`, and a length.
fn bounced_chain(rig: &Rig, tag: TagBuilder, pieces: &[(u64, usize)]) -> Vec<usize> {
    let buffer = |&(start, len): &(u64, usize)| rig.buffer_at(HIGH + start, len);
    let buffers: Vec<_> = pieces.iter().map(buffer).collect();
    let chain = Chain(buffers.iter().map(TestBuffer::fragment).collect::<Vec<_>>());
    lengths(&segments_of(&tag.build().unwrap(), chain).unwrap())
}

#[test]
fn pieces_that_keep_their_offsets_are_not_cut_by_a_boundary_in_bounce_space() {
    let rig = Rig::new();
    let tag = rig.shaped(PAGE, 3).boundary(0x2000).keep_page_offset();
    let pieces = [(0x800, 0x100), (0x4000, 0x100), (0x8f00, 0x200)];
    assert_eq!(bounced_chain(&rig, tag, &pieces), [0x100, 0x100, 0x200]);
}
