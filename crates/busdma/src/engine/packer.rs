//! From runs of bus addresses to the fewest legal segments.

use crate::{
    BusAddr, Error, Segment,
    observe::{Cause, Decision, Observer},
    raw::SegmentList,
    tag::Limits,
};

/// How far past the limit segments are counted, to say how many were needed.
const COUNTED_EXCESS: usize = 4096;

/// Writes segments into a map's list while they fit, and counts them in any case.
pub(super) struct Packer<'a> {
    limits: &'a Limits,
    list: &'a SegmentList,
    observer: Option<&'a dyn Observer>,
    last: Segment,
    last_is_bounced: bool,
    count: usize,
    /// The bytes packed so far.
    offset: usize,
}

impl<'a> Packer<'a> {
    pub(super) fn new(
        limits: &'a Limits,
        list: &'a SegmentList,
        observer: Option<&'a dyn Observer>,
    ) -> Self {
        Self {
            limits,
            list,
            observer,
            last: Segment::default(),
            last_is_bounced: false,
            count: 0,
            offset: 0,
        }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn offset(&self) -> usize {
        self.offset
    }

    pub(super) fn ends_bounced(&self) -> bool {
        self.last_is_bounced
    }

    /// Whether bytes at `address` would carry on from the last segment.
    pub(super) fn continues(&self, address: u64, bounced: bool) -> bool {
        let adjacent = self.last.addr.0.checked_add(self.last.len as u64) == Some(address);
        self.count != 0 && adjacent && self.last_is_bounced == bounced
    }

    /// Adds `len` bytes at `address`, to the last segment if `join` is set, and returns how many it
    /// took. It stops where a new segment would start misaligned.
    pub(super) fn push(
        &mut self,
        address: u64,
        len: usize,
        bounced: bool,
        join: bool,
    ) -> Result<usize, Error> {
        let (mut start, mut left, mut offset) = (address, len, self.offset);
        if join {
            (start, left) = (self.last.addr.0, self.last.len + len);
            offset -= self.last.len;
            self.count -= 1;
        } else if address & self.limits.alignment_mask != 0 {
            return Ok(0);
        } else if self.count != 0 {
            let edge = self.last_is_bounced != bounced;
            let cause = if edge { Cause::BounceEdge } else { Cause::Gap };
            self.report(Decision::Cut { offset, cause });
        }
        self.last_is_bounced = bounced;
        let untaken = loop {
            let room = self.limits.room_at(start);
            // A cut leaves the next segment aligned, if the limits have room for that.
            let cut = room & !(self.limits.alignment_mask as usize);
            if left <= room || cut == 0 {
                self.emit(start, left.min(room))?;
                break left.saturating_sub(room);
            }
            self.emit(start, cut)?;
            let cause = match room == self.limits.max_segment_size {
                true => Cause::SegmentSize,
                false => Cause::Boundary,
            };
            (start, left, offset) = (start + cut as u64, left - cut, offset + cut);
            self.report(Decision::Cut { offset, cause });
        };
        self.offset += len - untaken;
        Ok(len - untaken)
    }

    pub(super) fn report(&self, decision: Decision) {
        if let Some(observer) = self.observer {
            observer.decided(&decision);
        }
    }

    pub(super) fn check_count(&self) -> Result<(), Error> {
        let (needed, max) = (self.count, self.limits.max_segments);
        if needed > max {
            return Err(Error::TooManySegments { needed, max });
        }
        Ok(())
    }

    fn emit(&mut self, address: u64, len: usize) -> Result<(), Error> {
        let addr = BusAddr(address);
        self.last = Segment { addr, len };
        self.list.store(self.count, self.last);
        self.count += 1;
        if self.count.saturating_sub(COUNTED_EXCESS) > self.limits.max_segments {
            return self.check_count();
        }
        Ok(())
    }
}
