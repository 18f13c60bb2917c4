//! Where bounced bytes go. Bounce space is contiguous for each segment, never for a whole load.

use super::{
    attempt::{Attempt, MOST_BOUNCED, Stop},
    records::{Copy, Records},
    rules::Rules,
};
use crate::{
    base::{BusAddr, Segment},
    pool::Block,
    support::Array,
};

pub(super) struct Bouncer<'a> {
    pub(super) rules: &'a Rules,
    pub(super) segments: &'a mut Array<Segment>,
    pub(super) records: &'a mut Records,
    /// Says which bytes join the bounced segment before them.
    pub(super) attempt: Attempt,
}

impl Bouncer<'_> {
    /// Adds the bytes that `rest` names, which lie within a page. `continues` says that they are not the
    /// first of their fragment.
    pub(super) fn add(mut self, mut rest: Copy, continues: bool) -> Result<(), Stop> {
        self.records.bounced += rest.len as usize;
        if self.records.bounced > MOST_BOUNCED {
            return Err(Stop::TooMuchBounced(self.records.bounced));
        }
        // The next segment starts where `position` does in its page, if the tag keeps offsets.
        let mut position = rest.original as u64;
        if self.attempt >= Attempt::Joined && self.may_join(rest.original, continues) {
            position = self.join(&mut rest, continues)?.unwrap_or(position);
        }
        while rest.len != 0 {
            position = self.start_segment(&mut rest, position)?;
        }
        Ok(())
    }

    /// Small fragments stay apart, so that a chain which has too many for the tag is refused whether or
    /// not it bounces, and the driver's remedy gets tested.
    fn may_join(&self, original: usize, continues: bool) -> bool {
        let page_mask = self.rules.limits.page_size - 1;
        self.records.copies.last().is_some_and(|last| {
            let end = last.original + last.len as usize;
            let fills_a_page = last.len as usize > page_mask && self.rules.kept_mask == 0;
            last.segment as usize + 1 == self.segments.len()
                && (continues
                    || self.attempt == Attempt::Coalesced
                    || end == original
                    || (end & page_mask == 0 && (original & page_mask == 0 || fills_a_page)))
        })
    }

    /// Adds what fits to the last segment. Returns where that now ends, unless it is left alone.
    fn join(&mut self, rest: &mut Copy, continues: bool) -> Result<Option<u64>, Stop> {
        let (records, shift) = (&mut *self.records, self.rules.limits.page_shift());
        let Some((segment, last)) = self.segments.last_mut().zip(records.copies.last_mut()) else {
            return Ok(None);
        };
        let end = segment.addr.offset(segment.len).0;
        let room = self.rules.limits.room_at(segment.addr.0) - segment.len;
        if rest.len as usize > room && self.attempt < Attempt::Whole {
            return Ok(None);
        }
        let mut copy = rest.split_off_front(fit(self.rules, rest.len, end, room));
        (copy.segment, copy.block, copy.at) = (last.segment, last.block, end as u32);
        segment.len += copy.len as usize;
        let block = &mut records.blocks[last.block as usize];
        records.pages -= block.pages(shift);
        block.len += copy.len;
        records.pages += block.pages(shift);
        // A copy stays within one fragment, since neighbours in memory may be different allocations.
        if continues && last.original + last.len as usize == copy.original {
            last.len += copy.len;
        } else if copy.len != 0 {
            records.copies.push(copy).ok_or(Stop::Records)?;
        }
        Ok(Some(end + u64::from(copy.len)))
    }

    /// Starts a segment with as many bytes as fit. Returns where it ends.
    fn start_segment(&mut self, rest: &mut Copy, position: u64) -> Result<u64, Stop> {
        let (rules, limits) = (self.rules, &self.rules.limits);
        // An offset that the tag has not asked for outright is given up to save segments.
        let keeps_offset = self.attempt < Attempt::Whole || limits.keep_page_offset;
        let lead = u64::from(keeps_offset) * (position & rules.kept_mask & !limits.alignment_mask);
        let room = limits.room_at(lead);
        let mut copy = rest.split_off_front(fit(rules, rest.len, lead, room));
        let longest = match self.attempt < Attempt::Joined {
            true => copy.len as usize,
            false => room.min(limits.sizes.max_size - copy.offset),
        };
        if self.segments.is_full() {
            return Err(Stop::Segments(true));
        }
        (copy.block, copy.at) = (self.find_space(lead, copy.len, longest)).ok_or(Stop::Records)?;
        let (addr, len) = (BusAddr(copy.at.into()), copy.len as usize);
        copy.segment = self.segments.len() as u32;
        self.segments.push(Segment { addr, len });
        self.records.copies.push(copy).ok_or(Stop::Records)?;
        Ok(addr.0 + len as u64)
    }

    /// A block and an offset in it for a segment of `len` bytes, which may grow to `longest`. The offset
    /// is aligned, and ends in the bits of `lead`.
    fn find_space(&mut self, lead: u64, len: u32, longest: usize) -> Option<(u32, u32)> {
        let (limits, records) = (&self.rules.limits, &mut *self.records);
        let mut used = u64::MAX;
        if let Some(open) = records.blocks.get_mut(records.open_block as usize) {
            let mask = self.rules.kept_mask | limits.alignment_mask;
            used = open.len.into();
            let at = used + (lead.wrapping_sub(used) & mask);
            if at.saturating_add(longest as u64) <= limits.page_size as u64 {
                open.len = at as u32 + len;
                return Some((records.open_block, at as u32));
            }
        }
        let index = records.blocks.push(Block::new(lead as u32 + len))?;
        records.pages += 1 + usize::from(lead + u64::from(len) > limits.page_size as u64);
        if lead + u64::from(len) < used {
            records.open_block = index;
        }
        Some((index, lead as u32))
    }
}

/// How many of `len` bytes a segment takes, if it has `room` for more at offset `at`.
fn fit(rules: &Rules, len: u32, at: u64, room: usize) -> u32 {
    match len as usize <= room {
        true => len,
        false => ((at + room as u64) & !rules.page_cut_mask).saturating_sub(at) as u32,
    }
}
