//! The workloads that are measured in time, each in turn with its baseline.

use std::{array, hint::black_box};

use busdma::{Bus, Map};
use busdma_bench::timing::{median, scaling, seconds};

use crate::{
    platform::{Scattered, TABLE_PAGES, pages},
    workloads::{PACKET, cycles, tag},
};

fn copies(source: &[u8], target: &mut [u8], count: usize) {
    (0..count).for_each(|_| black_box(&mut *target).copy_from_slice(black_box(source)));
}

pub(crate) fn ratio(name: &str) -> Option<f64> {
    let memory: &'static [u8] = pages(TABLE_PAGES);
    // With one segment, nothing lies between two maps on the heap.
    let narrow = tag(Bus::builder(Scattered::new(memory)))
        .address_bits(32)
        .max_segments(1);
    let narrow = narrow.build().expect("a tag");
    let new_map = || Map::new(&narrow).expect("a map");
    let packet = &memory[..PACKET];
    Some(match name {
        "W6" => {
            let (source, target, mut map) = (&memory[..64 << 10], pages(16), Some(new_map()));
            median(201, || {
                seconds(|| map = map.take().map(|map| cycles(map, source, 500)))
                    / seconds(|| copies(source, target, 500))
            })
        }
        "W7" => scaling(array::from_fn(|_| {
            let mut map = Some(new_map());
            move || map = map.take().map(|map| cycles(map, packet, 1000))
        })),
        "W7_memcpy" => scaling(array::from_fn(|_| {
            let target = &mut pages(1)[..PACKET];
            move || copies(packet, target, 1000)
        })),
        _ => return None,
    })
}
