//! Loads of random sizes, ending in random order, must not wear the pool down.

use std::task::Poll;

use busdma::{Map, Tag, ToDevice, Transfer};

use crate::rig::*;

const POOL: usize = 256;
const LARGE: usize = 32;

struct Traffic {
    tag: Tag,
    memory: &'static [u8],
    running: Vec<(usize, Transfer<&'static [u8], ToDevice>)>,
    idle: Vec<Map>,
    seed: u64,
}

impl Traffic {
    fn new(rig: &Rig) -> Self {
        let tag = Tag::builder(&rig.root).address_bits(32);
        let tag = tag.max_size(POOL * PAGE).max_segments(1).build().unwrap();
        Self {
            idle: (0..POOL).map(|_| Map::new(&tag).unwrap()).collect(),
            tag,
            memory: Box::leak(Box::new(rig.buffer_at(HIGH, POOL * PAGE))),
            running: Vec::new(),
            seed: 1,
        }
    }

    fn random(&mut self, below: usize) -> usize {
        self.seed = self
            .seed
            .wrapping_mul(0x5851_f42d_4c95_7f2d)
            .wrapping_add(1);
        (self.seed >> 33) as usize % below
    }

    fn start(&mut self, pages: usize) -> bool {
        let map = self.idle.pop().unwrap();
        let loaded = map.load(&self.memory[..pages * PAGE], ToDevice);
        let started = loaded.map(|transfer| self.running.push((pages, transfer)));
        started.map_err(|it| self.idle.push(it.value.0)).is_ok()
    }

    fn finish(&mut self, index: usize) {
        self.idle.push(self.running.swap_remove(index).1.finish().0);
    }

    fn finish_any(&mut self) {
        let index = self.random(self.running.len());
        self.finish(index);
    }

    /// Replaces small loads for a while, with up to `budget` pages in use.
    fn churn(&mut self, budget: usize) {
        for _ in 0..20 {
            let pages = 1 + self.random(8);
            while self.running.iter().map(|it| it.0).sum::<usize>() + pages > budget {
                self.finish_any();
            }
            self.start(pages);
        }
    }
}

#[test]
fn a_half_full_pool_keeps_room_for_a_large_load() {
    let rig = Rig::with_pool(POOL);
    let mut traffic = Traffic::new(&rig);
    for round in 0..500 {
        traffic.churn(POOL / 2);
        assert!(traffic.start(LARGE), "no room in round {round}");
        traffic.finish(traffic.running.len() - 1);
    }
}

#[test]
fn a_load_of_the_whole_pool_waits_only_for_those_that_were_running() {
    let rig = Rig::with_pool(POOL);
    let mut traffic = Traffic::new(&rig);
    for _ in 0..20 {
        (0..5).for_each(|_| traffic.churn(POOL));
        let map = Map::new(&traffic.tag).unwrap();
        let mut whole = map.load_or_wait(traffic.memory, ToDevice);
        while !traffic.running.is_empty() {
            assert!(poll(&mut whole).is_pending());
            traffic.finish_any();
            assert!(!traffic.start(1), "a small load overtook");
        }
        let Poll::Ready(transfer) = poll(&mut whole) else {
            panic!("the pool is empty, but in pieces")
        };
        assert_eq!(
            lengths(transfer.as_ref().unwrap().segments()),
            [POOL * PAGE]
        );
        transfer.unwrap().finish();
    }
}
