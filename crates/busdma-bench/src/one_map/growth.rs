//! The cost of one more load, with a crowd of others about.

use std::{
    collections::VecDeque,
    mem,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use busdma::{Bus, Direction, Map, Tag, TagBuilder, ToDevice, raw::RawMap};
use busdma_bench::{
    drivers::translated,
    machine::PAGE,
    timing::{median, seconds},
};

use crate::{
    platform::{Scattered, TABLE_PAGES, pages},
    workloads::{PACKET, cycles, tag, unequal_cycles},
};

/// Returns the time of one load, in nanoseconds. Only this function's instructions are counted.
#[inline(never)]
fn measured(loads: usize, work: &mut dyn FnMut(usize)) -> f64 {
    const ROUNDS: usize = 25;
    let each = loads / ROUNDS;
    median(ROUNDS, || seconds(|| work(each))) * 1e9 / each as f64
}

/// Loads `count` maps for good. They are not synced, so their bounce pages are never touched.
fn crowd(tag: &Tag, buffer: &'static [u8], count: usize) {
    for _ in 0..count {
        let map = RawMap::new(tag).expect("a map");
        // SAFETY: the map is ours, and the buffer lives for ever.
        unsafe { map.load(buffer, Direction::ToDevice) }.expect("room");
        mem::forget(map);
    }
}

pub(crate) fn run(name: &str, size: usize, loads: usize) -> Option<f64> {
    let memory: &'static [u8] = pages(TABLE_PAGES);
    let (bus, packet) = (Bus::builder(Scattered::new(memory)), &memory[..PACKET]);
    let small = |tag: TagBuilder| {
        let tag = tag.max_size(2 * PAGE).max_segments(2);
        tag.build().expect("a tag")
    };
    let beside = |others, tag: &Tag, work: &dyn Fn(Map, usize) -> Map| {
        crowd(tag, &memory[..PAGE], others);
        let mut map = Some(Map::new(tag).expect("a map"));
        measured(loads, &mut |count| {
            map = map.take().map(|it| work(it, count))
        })
    };
    let packets = |map, count| cycles(map, packet, count);
    Some(match name {
        "mappings" => beside(size, &small(tag(bus)), &packets),
        "iovas" => beside(size, &small(tag(translated(bus))), &packets),
        "pool" => {
            let tag = small(tag(bus.bounce_pages(size)).address_bits(32));
            let time = beside(size - 16, &tag, &|map, count| {
                unequal_cycles(map, memory, count)
            });
            let pool = tag.bus().counters();
            assert!(
                pool.pool_pages == size && pool.pool_pages_in_use >= size - 16,
                "{pool:?}"
            );
            time
        }
        "waiters" => {
            let tag = small(tag(bus.bounce_pages(1)).address_bits(32));
            let join = |map: Map| map.load_or_wait(&memory[..PAGE], ToDevice);
            let maps = (0..size).map(|_| Map::new(&tag).expect("a map"));
            let mut queue: VecDeque<_> = maps.map(join).collect();
            let mut serve_first = || {
                let mut first = queue.pop_front().expect("a waiter");
                let polled = Pin::new(&mut first).poll(&mut Context::from_waker(Waker::noop()));
                let Poll::Ready(Ok(transfer)) = polled else {
                    panic!("the first waiter was not served")
                };
                queue.push_back(join(transfer.finish().0));
            };
            let time = measured(loads, &mut |count| (0..count).for_each(|_| serve_first()));
            assert_eq!(tag.bus().counters().waiting_loads, size - 1);
            mem::forget(queue);
            time
        }
        _ => return None,
    })
}
