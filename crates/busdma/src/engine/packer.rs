//! A map's segments, and packing runs of bus addresses into the fewest that are legal.

use alloc::boxed::Box;
use core::{mem::MaybeUninit, ptr::NonNull};

use super::{Cause, Decision, Rules};
use crate::{BusAddr, Segment, support::heap::try_uninit};

/// How far past the limit segments are counted, to say how many were needed.
const COUNTED_EXCESS: usize = 4096;

/// Why a pass has ended early. It is an [`Error`](crate::Error) that fits in two registers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    TooLong,
    /// How many were counted.
    TooManySegments(u64),
    Unmapped(u64),
    /// How many bytes were asked for.
    OutOfMemory(u64),
    Inconsistent,
}

/// Invariant: there is a slot, and no more than the tag allows. The first is initialised, and so are
/// the first `len`.
pub(super) struct SegmentList {
    slots: NonNull<[MaybeUninit<Segment>]>,
    len: usize,
    /// Whether the slots are a leaked box. At first they are borrowed.
    has_grown: bool,
}

impl SegmentList {
    /// # Safety
    ///
    /// There is a slot. They outlive the list, and nothing else uses them.
    #[inline(always)]
    pub(super) unsafe fn new(slots: NonNull<[MaybeUninit<Segment>]>) -> Self {
        // SAFETY: the caller's promise.
        unsafe { slots.cast().write(Segment::default()) };
        let (len, has_grown) = (0, false);
        Self {
            slots,
            len,
            has_grown,
        }
    }

    /// Moves the segments to `capacity` slots, which are more than it has.
    fn grow(&mut self, capacity: usize) -> Result<(), Stop> {
        let bytes = capacity.saturating_mul(size_of::<Segment>()) as u64;
        let slots = Box::leak(try_uninit(capacity).or(Err(Stop::OutOfMemory(bytes)))?);
        (slots.iter_mut().zip(self.slots())).for_each(|(new, old)| *new = *old);
        *self = Self {
            slots: slots.into(),
            len: self.len,
            has_grown: true,
        };
        Ok(())
    }

    #[inline(always)]
    pub(super) fn as_slice(&self) -> &[Segment] {
        // SAFETY: the invariant.
        unsafe { core::slice::from_raw_parts(self.slots.as_ptr().cast(), self.len) }
    }

    #[inline(always)]
    pub(super) fn as_mut_slice(&mut self) -> &mut [Segment] {
        // SAFETY: the invariant.
        unsafe { core::slice::from_raw_parts_mut(self.slots.as_ptr().cast(), self.len) }
    }

    #[inline(always)]
    pub(super) fn first(&self) -> Segment {
        // SAFETY: the invariant.
        unsafe { self.slots.cast().read() }
    }

    #[inline(always)]
    pub(super) fn set_only(&mut self, segment: Segment) -> NonNull<Segment> {
        let first = self.slots.cast();
        // SAFETY: the invariant.
        unsafe { first.write(segment) };
        self.len = 1;
        first
    }

    #[inline(always)]
    pub(super) fn slots(&mut self) -> &mut [MaybeUninit<Segment>] {
        // SAFETY: they are the list's own.
        unsafe { self.slots.as_mut() }
    }

    /// # Safety
    ///
    /// So many [`slots`](Self::slots) are initialised.
    #[inline(always)]
    pub(super) unsafe fn set_len(&mut self, len: usize) {
        self.len = len;
    }
}

impl Drop for SegmentList {
    #[inline]
    fn drop(&mut self) {
        if self.has_grown {
            // SAFETY: see the field.
            drop(unsafe { Box::from_raw(self.slots.as_ptr()) });
        }
    }
}

/// Adds segments to a list. Past the tag's limit it only counts them, and keeps the last.
pub(super) struct Packer<'a> {
    rules: &'a Rules,
    list: &'a mut SegmentList,
    excess: usize,
    pub(super) ends_bounced: bool,
}

impl<'a> Packer<'a> {
    #[inline(always)]
    pub(super) fn new(rules: &'a Rules, list: &'a mut SegmentList) -> Self {
        list.len = 0;
        Self {
            rules,
            list,
            excess: 0,
            ends_bounced: false,
        }
    }

    #[inline(always)]
    pub(super) fn last(&mut self) -> Option<&mut Segment> {
        self.list.as_mut_slice().last_mut()
    }

    /// Whether bytes in place at `address` would carry on from the last segment.
    #[inline(always)]
    pub(super) fn continues(&mut self, address: u64) -> bool {
        let ends_there = |it: &mut Segment| it.addr.0.checked_add(it.len as u64) == Some(address);
        !self.ends_bounced && self.last().is_some_and(ends_there)
    }

    /// Starts a segment for the bytes at `offset` in the load.
    #[inline(always)]
    pub(super) fn begin(
        &mut self,
        address: u64,
        len: usize,
        offset: usize,
        cause: impl FnOnce() -> Cause,
    ) -> Result<(), Stop> {
        if self.rules.listens && self.list.len != 0 {
            let cause = cause();
            self.rules.report(|| Decision::Cut { offset, cause });
        }
        let (addr, index) = (BusAddr(address), self.list.len);
        let Some(slot) = self.list.slots().get_mut(index) else {
            return self.overflow(Segment { addr, len });
        };
        slot.write(Segment { addr, len });
        self.list.len += 1;
        Ok(())
    }

    #[cold]
    fn overflow(&mut self, segment: Segment) -> Result<(), Stop> {
        let (len, max) = (self.list.len, self.rules.limits.max_segments);
        if len < max {
            self.list.grow(len.saturating_mul(2).min(max))?;
            self.list.len += 1;
        } else {
            self.excess += 1;
        }
        self.last().into_iter().for_each(|last| *last = segment);
        match self.excess {
            ..=COUNTED_EXCESS => Ok(()),
            _ => self.check_count(),
        }
    }

    /// Adds `len` bytes in place, to the last segment if they `join` it, and returns how many it took.
    /// It stops where a new segment would start misaligned.
    #[inline]
    pub(super) fn push(
        &mut self,
        address: u64,
        len: usize,
        offset: usize,
        joins: bool,
    ) -> Result<usize, Stop> {
        let (rules, limits) = (self.rules, &self.rules.limits);
        if !joins {
            if address & limits.alignment_mask != 0 {
                return Ok(0);
            }
            let after_bounced = core::mem::take(&mut self.ends_bounced);
            self.begin(address, 0, offset, || {
                if after_bounced {
                    Cause::BounceEdge
                } else {
                    Cause::Gap
                }
            })?;
        }
        let mut left = len;
        while let Some(last) = self.last() {
            let (start, wanted) = (last.addr.0, last.len + left);
            let room = limits.room_at(start);
            if wanted <= room {
                last.len = wanted;
                break;
            }
            // A cut leaves the next segment aligned, if the limits have room for that.
            let next = (start + room as u64) & !rules.cut_mask;
            if next <= start {
                last.len = room;
                return Ok(len - (wanted - room));
            }
            last.len = (next - start) as usize;
            left = wanted - last.len;
            self.begin(next, 0, offset + len - left, || cause_of_limit(rules, room))?;
        }
        Ok(len)
    }

    #[inline(always)]
    pub(super) fn check_count(&self) -> Result<(), Stop> {
        match self.excess {
            0 => Ok(()),
            excess => Err(Stop::TooManySegments((self.list.len + excess) as u64)),
        }
    }
}

/// The limit that ends a segment which had this much room.
pub(super) fn cause_of_limit(rules: &Rules, room: usize) -> Cause {
    match room == rules.limits.max_segment_size {
        true => Cause::SegmentSize,
        false => Cause::Boundary,
    }
}
