//! Ranges of addresses that are taken, under the platform's lock.

use alloc::boxed::Box;
use core::{cell::UnsafeCell, iter, ops::RangeInclusive};

use super::platform::{Platform, locked};
use crate::support::{Node, RangeTree, Shape};

/// Alignments and boundaries leave gaps that are long enough and of no use. After this many, a
/// search looks only at gaps that surely hold the block, unless there are none.
const NEAR_MISSES: usize = 4;

/// A [`RangeTree`] that threads share. Its owner gives every method one and the same platform.
#[derive(Default)]
pub(crate) struct Ranges(UnsafeCell<RangeTree>);

// SAFETY: the tree is reached only under the lock of its owner's one platform.
unsafe impl Sync for Ranges {}

impl Ranges {
    pub(crate) fn new(taken: RangeTree) -> Self {
        Self(taken.into())
    }

    /// Runs `work` under the lock.
    pub(crate) fn with<T>(&self, host: &dyn Platform, work: impl FnOnce(&mut RangeTree) -> T) -> T {
        // SAFETY: the lock is held until `work` returns, and this is the only way to the tree.
        locked(host, || work(unsafe { &mut *self.0.get() }))
    }

    /// Takes a block from `bounds`, and returns its start; or gives `spare` back.
    ///
    /// `place` picks the start within a gap. It runs drivers' filters, so the lock is not held then.
    pub(crate) fn claim(
        &self,
        platform: &dyn Platform,
        shape: Shape,
        bounds: RangeInclusive<u64>,
        mut spare: Box<Node>,
        place: impl Fn(u64, u64) -> Option<u64>,
    ) -> Result<u64, Box<Node>> {
        // Tries the lowest `count` gaps of `len` addresses or more.
        let search = |len, count| {
            let mut from = Some(*bounds.start());
            let gaps = iter::from_fn(|| {
                let (first, last) = self.with(platform, |it| it.gap(from?, *bounds.end(), len))?;
                from = last.checked_add(1);
                Some(place(first, last))
            });
            gaps.take(count).flatten().next()
        };
        while let Some(first) = search(shape.size, NEAR_MISSES)
            .or_else(|| search(shape.sure_fit(), usize::MAX))
            .or_else(|| search(shape.size, usize::MAX))
        {
            let last = first + (shape.size - 1);
            // Somebody else may have been quicker.
            let take = |tree: &mut RangeTree| match tree.gap(first, last, shape.size) {
                Some(_) => {
                    tree.insert(first, last, spare);
                    None
                }
                None => Some(spare),
            };
            match self.with(platform, take) {
                Some(unused) => spare = unused,
                None => return Ok(first),
            }
        }
        Err(spare)
    }
}
