//! Arithmetic on ranges of bytes.

use core::ops::{Bound, Range, RangeBounds};

use crate::base::Error;

/// `range` as indices into something of length `len`, whether or not it lies within that.
pub(crate) fn resolve(range: impl RangeBounds<usize>, len: usize) -> Range<usize> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => len,
    };
    start..end
}

/// `range` as indices into something of length `len`, which it must lie within.
pub(crate) fn within(range: impl RangeBounds<usize>, len: usize) -> Result<Range<usize>, Error> {
    let Range { start, end } = resolve(range, len);
    match start <= end && end <= len {
        true => Ok(start..end),
        false => Err(Error::OutOfRange { start, end, len }),
    }
}

/// The smaller of a length in memory and a distance on the bus.
pub(crate) fn at_most(len: usize, limit: u64) -> usize {
    (len as u64).min(limit) as usize
}

/// How far into `len` bytes at `offset` their overlap with `range` starts, and how long it is.
#[inline]
pub(crate) fn overlap(range: &Range<usize>, offset: usize, len: usize) -> Option<(usize, usize)> {
    let (start, end) = (range.start.max(offset), range.end.min(offset + len));
    (start < end).then(|| (start - offset, end - start))
}
