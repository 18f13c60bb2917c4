//! A ring that stays full.

use busdma::{Buffer, DirectionFor, Map, Tag, Transfer};

use crate::drivers::SIZES;

/// With `SHORT`, each transfer ends with one of the [`SIZES`] as the number of bytes that came.
#[derive(Debug)]
pub struct Ring<B, D, const SHORT: bool = false> {
    slots: Vec<Option<Transfer<B, D>>>,
    spares: Vec<B>,
    direction: D,
}

impl<B: Buffer, D: DirectionFor<B>, const SHORT: bool> Ring<B, D, SHORT> {
    /// Loads `depth` maps, and keeps the other buffers as spares.
    pub fn fill(tag: &Tag, depth: usize, mut buffers: Vec<B>, direction: D) -> Self {
        let spares = buffers.split_off(depth);
        let maps: Vec<_> = (0..depth).map(|_| Map::new(tag).unwrap()).collect();
        let load = |(map, buffer): (Map, B)| match map.load(buffer, direction) {
            Ok(transfer) => Some(transfer),
            Err(rejected) => panic!("{}", rejected.error),
        };
        Self {
            slots: maps.into_iter().zip(buffers).map(load).collect(),
            spares,
            direction,
        }
    }

    /// Runs `left` cycles. Each ends the oldest transfer, and loads its map with another buffer.
    #[inline(never)]
    pub fn turn(&mut self, mut left: usize) -> u64 {
        let (mut next, mut sum, spares) = (0, 0_u64, &mut self.spares[..]);
        while left != 0 {
            let batch = left.min(self.slots.len());
            left -= batch;
            for slot in &mut self.slots[..batch] {
                let (map, done) = match SHORT {
                    true => slot.take().unwrap().finish_first(SIZES[next % 3]),
                    false => slot.take().unwrap().finish(),
                };
                if next >= spares.len() {
                    next = 0;
                }
                let fresh = std::mem::replace(&mut spares[next], done);
                next += 1;
                let Ok(transfer) = map.load(fresh, self.direction) else {
                    panic!("a load failed")
                };
                let segments = transfer.segments();
                sum = sum.wrapping_add(segments[0].addr.0 + segments.len() as u64);
                *slot = Some(transfer);
            }
        }
        sum
    }
}
