//! Drivers' loops. Rings stay full: a cycle ends the oldest transfer, and starts one with another buffer.

use std::{
    collections::VecDeque,
    hint::black_box,
    mem,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use busdma::{Buffer, DirectionFor, Loading, Map, Tag, ToDevice, Transfer};

use crate::machine::{Dice, Ram};

pub(crate) fn maps(tag: &Tag, count: usize) -> Vec<Map> {
    (0..count).map(|_| Map::new(tag).unwrap()).collect()
}

pub(crate) struct Ring<B, D> {
    slots: Vec<Option<Transfer<B, D>>>,
    spares: Vec<B>,
    /// If there are any, each load takes the one that has been idle longest, which is at `oldest`.
    idle: Vec<Map>,
    oldest: usize,
    direction: D,
}

impl<B: Buffer, D: DirectionFor<B> + Copy> Ring<B, D> {
    /// Loads `depth` of `count` maps. Over 1,024 are shuffled, as they are in a driver that has run a while.
    pub(crate) fn new(
        tag: &Tag,
        (depth, count): (usize, usize),
        mut buffers: Vec<B>,
        direction: D,
    ) -> Self {
        let (mut idle, mut dice) = (maps(tag, count), Dice(7));
        if count > 1024 {
            for index in (1..count).rev() {
                idle.swap(index, dice.below(index + 1));
            }
        }
        let spares = buffers.split_off(depth);
        let load = |(map, buffer): (Map, B)| match map.load(buffer, direction) {
            Ok(transfer) => Some(transfer),
            Err(rejected) => panic!("{}", rejected.error),
        };
        let busy = idle.split_off(count - depth).into_iter().zip(buffers);
        let mut ring = Self {
            slots: busy.map(load).collect(),
            spares,
            idle,
            oldest: 0,
            direction,
        };
        ring.turn((4 * depth).max(2 * count));
        ring
    }

    pub(crate) fn turn(&mut self, cycles: usize) {
        black_box(match self.idle.is_empty() {
            true => self.run::<false>(cycles),
            false => self.run::<true>(cycles),
        });
    }

    #[inline(never)]
    fn run<const HAS_IDLE: bool>(&mut self, mut left: usize) -> u64 {
        let (mut next, mut oldest, mut sum) = (0, self.oldest, 0_u64);
        let (spares, idle) = (&mut self.spares[..], &mut self.idle[..]);
        while left != 0 {
            let batch = left.min(self.slots.len());
            left -= batch;
            for slot in &mut self.slots[..batch] {
                let (mut map, done) = slot.take().unwrap().finish();
                let fresh = exchange(spares, &mut next, done);
                if HAS_IDLE {
                    map = exchange(idle, &mut oldest, map);
                }
                let Ok(transfer) = map.load(fresh, self.direction) else {
                    panic!("a load failed")
                };
                let segments = transfer.segments();
                sum = sum.wrapping_add(segments[0].addr.0 + segments.len() as u64);
                *slot = Some(transfer);
            }
        }
        self.oldest = oldest;
        sum
    }
}

/// Puts `item` in a circular list, for the one that has been there longest.
fn exchange<T>(list: &mut [T], next: &mut usize, item: T) -> T {
    if *next >= list.len() {
        *next = 0;
    }
    let oldest = mem::replace(&mut list[*next], item);
    *next += 1;
    oldest
}

/// 64 maps share 16 pages. The oldest transfer ends, the first waiter is served, and the idle map waits.
pub(crate) fn waiters(tag: &Tag, ram: &mut Ram) -> impl FnMut(usize) + use<> {
    let begin = |map: Map| map.load_or_wait(ram.take(2048), ToDevice);
    let mut waiting = VecDeque::from_iter(maps(tag, 64).into_iter().map(begin));
    let first_of = |waiting: &mut VecDeque<Loading<_, _>>| {
        let context = &mut Context::from_waker(Waker::noop());
        match Pin::new(&mut waiting.pop_front().unwrap()).poll(context) {
            Poll::Ready(Ok(transfer)) => transfer,
            _ => panic!("the first waiter was not served"),
        }
    };
    let mut running: VecDeque<Transfer<_, _>> = (0..16).map(|_| first_of(&mut waiting)).collect();
    move |cycles| {
        for _ in 0..cycles {
            let (map, buffer) = running.pop_front().unwrap().finish();
            let transfer = first_of(&mut waiting);
            black_box(transfer.segments()[0].addr);
            running.push_back(transfer);
            waiting.push_back(map.load_or_wait(buffer, ToDevice));
        }
    }
}
