//! Finding room for a block among ranges that a lock guards.

use alloc::boxed::Box;
use core::ops::RangeInclusive;

use super::{
    range_tree::{Node, RangeTree},
    shape::Shape,
};

/// Alignments and boundaries leave gaps that are long enough and of no use. After this many, a
/// search looks only at gaps that surely hold the block, unless there are none.
const NEAR_MISSES: usize = 4;

/// A [`RangeTree`] behind a lock.
pub(crate) trait LockedRanges {
    fn with<T>(&self, work: impl FnOnce(&mut RangeTree) -> T) -> T;

    /// Takes a block from `bounds`, and returns its start; or gives `spare` back.
    ///
    /// `place` picks the start within a gap. It runs drivers' filters, so the lock is not held then.
    fn claim(
        &self,
        shape: Shape,
        bounds: RangeInclusive<u64>,
        mut spare: Box<Node>,
        place: impl Fn(u64, u64) -> Option<u64>,
    ) -> Result<u64, Box<Node>> {
        let (lowest, highest) = bounds.into_inner();
        let search = |from: &mut Option<u64>, len: u64, tries: usize| {
            for _ in 0..tries {
                let start = (*from)?;
                let gap = self.with(|ranges| ranges.gap(start, highest, len));
                *from = gap.and_then(|(_, last)| last.checked_add(1));
                if let Some(start) = gap.and_then(|(first, last)| place(first, last)) {
                    return Some(start);
                }
            }
            None
        };
        loop {
            let mut from = Some(lowest);
            let found = search(&mut from, shape.size, NEAR_MISSES)
                .or_else(|| search(&mut from.clone(), shape.sure_fit(), usize::MAX))
                .or_else(|| search(&mut from, shape.size, usize::MAX));
            let Some(first) = found else {
                return Err(spare);
            };
            let last = first + (shape.size - 1);
            // Somebody else may have been quicker.
            let lost = self.with(|ranges| match ranges.gap(first, last, shape.size) {
                Some(_) => {
                    ranges.insert(first, last, spare);
                    None
                }
                None => Some(spare),
            });
            match lost {
                Some(unused) => spare = unused,
                None => return Ok(first),
            }
        }
    }
}
