//! A first-fit allocator of address ranges.

use alloc::vec::Vec;
use core::mem;

/// Free addresses, as sorted inclusive ranges that do not touch.
///
/// It never allocates, so it can live under a spin lock: its owner supplies the storage. The
/// storage always has a spare slot for each range that is out, so giving one back cannot fail.
#[derive(Debug)]
pub(crate) struct FreeRanges {
    free: Vec<(u64, u64)>,
    /// The most entries that `free` can come to hold.
    worst_case: usize,
}

impl FreeRanges {
    /// `free` must be sorted, with gaps between its ranges.
    pub(crate) fn new(free: Vec<(u64, u64)>) -> Self {
        let worst_case = free.len();
        Self { free, worst_case }
    }

    /// The capacity to pass to [`Self::grow`], if [`Self::take`] has no room to work in.
    pub(crate) fn wanted_capacity(&self) -> Option<usize> {
        (self.free.capacity() <= self.worst_case).then(|| (self.worst_case * 2).max(16))
    }

    /// Moves into the empty `storage` if that is larger. Returns the vector that is left over.
    pub(crate) fn grow(&mut self, mut storage: Vec<(u64, u64)>) -> Vec<(u64, u64)> {
        if storage.capacity() > self.free.capacity() {
            storage.extend_from_slice(&self.free);
            mem::swap(&mut self.free, &mut storage);
        }
        storage
    }

    /// Takes `size` addresses from the first range in which `place` finds a start for them.
    pub(crate) fn take(
        &mut self,
        size: u64,
        mut place: impl FnMut(u64, u64) -> Option<u64>,
    ) -> Option<u64> {
        if self.wanted_capacity().is_some() {
            return None;
        }
        let mut ranges = self.free.iter().enumerate();
        let (index, start) = ranges.find_map(|(i, range)| Some((i, place(range.0, range.1)?)))?;
        let (first, last) = self.free[index];
        let end = start + (size - 1);
        match (first < start, end < last) {
            (true, true) => {
                self.free[index].1 = start - 1;
                self.free.insert(index + 1, (end + 1, last));
            }
            (true, false) => self.free[index].1 = start - 1,
            (false, true) => self.free[index].0 = end + 1,
            (false, false) => drop(self.free.remove(index)),
        }
        self.worst_case += 1;
        Some(start)
    }

    /// Gives back exactly what one call of [`Self::take`] took.
    pub(crate) fn give(&mut self, start: u64, size: u64) {
        let end = start + (size - 1);
        let next = self.free.partition_point(|range| range.0 < start);
        let joins_previous = next > 0 && self.free[next - 1].1 + 1 == start;
        let joins_next = next < self.free.len() && end + 1 == self.free[next].0;
        match (joins_previous, joins_next) {
            (true, true) => self.free[next - 1].1 = self.free.remove(next).1,
            (true, false) => self.free[next - 1].1 = end,
            (false, true) => self.free[next].0 = start,
            (false, false) => self.free.insert(next, (start, end)),
        }
        self.worst_case -= 1;
    }
}
