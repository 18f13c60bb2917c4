//! Small general parts that know nothing of DMA.

pub(crate) mod claim;
pub(crate) mod filler;
pub(crate) mod heap;
pub(crate) mod list;
pub(crate) mod range_tree;
pub(crate) mod shape;
pub(crate) mod tailed;

use core::{
    mem::MaybeUninit,
    ops::{Bound, Range, RangeBounds},
};

use crate::Error;

/// `range` as indices into something of length `len`.
#[inline]
pub(crate) fn within(range: impl RangeBounds<usize>, len: usize) -> Result<Range<usize>, Error> {
    let start = match range.start_bound() {
        Bound::Included(&start) => Some(start),
        Bound::Excluded(start) => start.checked_add(1),
        Bound::Unbounded => Some(0),
    };
    let end = match range.end_bound() {
        Bound::Included(end) => end.checked_add(1),
        Bound::Excluded(&end) => Some(end),
        Bound::Unbounded => Some(len),
    };
    match (start, end) {
        (Some(start), Some(end)) if start <= end && end <= len => Ok(start..end),
        _ => Err(Error::OutOfRange {
            start: start.unwrap_or(usize::MAX),
            end: end.unwrap_or(usize::MAX),
            len,
        }),
    }
}

/// The smaller of a length in memory and a distance on the bus.
#[inline]
pub(crate) fn at_most(len: usize, limit: u64) -> usize {
    (len as u64).min(limit) as usize
}

/// Tells the compiler that this branch is the less likely one.
#[cold]
#[inline(always)]
pub(crate) fn rarely() {}

/// Calls `work` with `value` moved elsewhere for the while. A value whose own address no call is given
/// can stay in registers.
#[inline(always)]
pub(crate) fn lend<T, R>(value: &mut T, work: impl FnOnce(&mut T) -> R) -> R {
    // SAFETY: nothing can look at `value` until it has been put back, which even a panic does.
    unsafe {
        let home = core::ptr::from_mut(value).cast::<MaybeUninit<T>>();
        let mut lent = home.read();
        let lent = &raw mut lent;
        let _put_back = OnDrop(
            #[inline(always)]
            || home.write(lent.read()),
        );
        work((*lent).assume_init_mut())
    }
}

/// Runs a closure when dropped, so that an error and a panic clean up alike.
pub(crate) struct OnDrop<F: FnMut()>(pub(crate) F);

impl<F: FnMut()> OnDrop<F> {
    pub(crate) fn disarm(self) {
        core::mem::forget(self);
    }
}

impl<F: FnMut()> Drop for OnDrop<F> {
    #[inline(always)]
    fn drop(&mut self) {
        (self.0)();
    }
}

/// How far into `len` bytes at `offset` their overlap with `range` starts, and how long it is.
#[inline(always)]
pub(crate) fn overlap(range: &Range<usize>, offset: usize, len: usize) -> Option<(usize, usize)> {
    let (start, end) = (range.start.max(offset), range.end.min(offset + len));
    (start < end).then(|| (start - offset, end - start))
}
