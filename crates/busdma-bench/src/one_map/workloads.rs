//! The workloads whose instructions are counted.
//!
//! A cycle is a load, a PREWRITE, a POSTWRITE and an unload, through the safe API.

use std::hint::black_box;

use busdma::{Buffer, Bus, BusBuilder, Map, Tag, TagBuilder, ToDevice, source::Chain};
use busdma_bench::{drivers::translated, machine::PAGE};

use crate::platform::{Machine, TABLE_PAGES, pages};

pub(crate) const PACKET: usize = 2048;

#[inline(never)]
pub(crate) fn cycles<B: Buffer + Copy>(mut map: Map, buffer: B, count: usize) -> Map {
    for _ in 0..count {
        let Ok(transfer) = map.load(black_box(buffer), ToDevice) else {
            panic!("the load failed")
        };
        let segments = transfer.segments();
        black_box(segments[0].addr.0 ^ segments.len() as u64);
        map = transfer.finish().0;
    }
    map
}

/// Two loads of different sizes in turn, so that the map never has the right bounce block already.
pub(crate) fn unequal_cycles(map: Map, memory: &'static [u8], count: usize) -> Map {
    let lengths = [PACKET, PAGE + 1].into_iter().cycle().take(count);
    lengths.fold(map, |map, len| cycles(map, &memory[..len], 1))
}

pub(crate) fn tag(bus: BusBuilder) -> TagBuilder {
    let root = bus.build().expect("a bus");
    Tag::builder(&root).max_size(1 << 20).max_segments(64)
}

pub(crate) fn map(tag: TagBuilder) -> Map {
    black_box(Map::new(&tag.build().expect("a tag")).expect("a map"))
}

pub(crate) fn run<const COUNT_BARRIERS: bool>(name: &str, count: usize) -> Option<()> {
    let memory: &'static [u8] = pages(TABLE_PAGES);
    let scattered = || Bus::builder(Machine::<false, COUNT_BARRIERS>::new(memory));
    let contiguous = || Bus::builder(Machine::<true, COUNT_BARRIERS>::new(memory));
    let narrow = || map(tag(scattered()).address_bits(32));
    let packet = &memory[..PACKET];
    match name {
        "W1" => cycles(map(tag(scattered())), packet, count),
        "W2" => {
            let pieces = [(0, 54), (1, 1000), (2, 460)];
            let chain = Chain(pieces.map(|(page, len)| &memory[page * PAGE..][..len]));
            cycles(map(tag(scattered())), chain, count)
        }
        "W3" => {
            let paged = tag(scattered()).boundary(4096).max_segment_size(4096);
            cycles(map(paged), &memory[..128 << 10], count)
        }
        "W4" => cycles(map(tag(contiguous())), memory, count),
        "W5" => cycles(narrow(), packet, count),
        "noncoherent" => cycles(map(tag(scattered().noncoherent())), packet, count),
        "iommu" => cycles(map(tag(translated(scattered()))), packet, count),
        "unequal" => unequal_cycles(narrow(), memory, count),
        _ => return None,
    };
    Some(())
}
