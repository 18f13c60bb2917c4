//! Where bounced bytes go. Bounce space is contiguous for each segment, never for a whole load.

use super::{
    attempt::{Attempt, MOST_BOUNCED, Stop},
    records::Copy,
    rules::Rules,
    step::{NOWHERE, Step},
};
use crate::{
    base::{BusAddr, PhysAddr},
    pool::Block,
    source::Space,
};

impl Step<'_> {
    /// Bounces the next `len` bytes, which lie within a page, at `start`.
    #[inline(always)]
    pub(super) fn bounce(&mut self, start: PhysAddr, len: usize) -> Result<(), Stop> {
        let (rules, address) = (self.rules, self.rest.address);
        let original = match self.rest.space {
            Space::Kernel => Some(address as usize),
            _ => (rules.platform.to_virtual(start)).map(|it| it.as_ptr().expose_provenance()),
        };
        let original = original.ok_or(Stop::Unmapped(address))?;
        (self.end, self.records.bounced) = (NOWHERE, self.records.bounced + len);
        if self.records.bounced > MOST_BOUNCED {
            return Err(Stop::TooMuchBounced);
        }
        let lead = start.0 & rules.lead_mask;
        match self.attempt < Attempt::Joined && lead + len as u64 <= rules.lone_room {
            true => self.start_segment(self.copy_of(original, len), lead, len),
            false => self.join_and_cut(original, start.0, len),
        }
    }

    /// The record of the next `len` bytes, as yet with no place.
    fn copy_of(&self, original: usize, len: usize) -> Copy {
        Copy {
            original,
            offset: self.rules.limits.sizes.max_size - self.left - self.rest.len(),
            len: len as u32,
            ..Copy::default()
        }
    }

    /// Makes a segment of `copy`, which may grow to `longest`. It starts aligned, with the bits of `lead`: in
    /// the open block if there is room, and otherwise in a new one.
    #[inline(always)]
    fn start_segment(&mut self, mut copy: Copy, lead: u64, longest: usize) -> Result<(), Stop> {
        let (used, len) = (u64::from(self.records.open_used), copy.len);
        let at = used + (lead.wrapping_sub(used) & self.rules.packing_mask);
        copy.segment = self.segments.len() as u32;
        if at + longest as u64 <= self.rules.limits.page_size as u64 {
            self.push(BusAddr(at), len as usize)?;
            (copy.block, copy.bounce) = (self.records.open_block, at as usize);
            self.records.open_used = at as u32 + len;
        } else {
            self.push(BusAddr(lead), len as usize)?;
            let (records, end) = (&mut *self.records, lead as u32 + len);
            (copy.block, copy.bounce) = (records.blocks.len() as u32, lead as usize);
            records.blocks.push(Block::new(end)).ok_or(Stop::Records)?;
            if end < records.open_used {
                (records.open_block, records.open_used) = (copy.block, end);
            }
        }
        self.records.copies.push(copy).ok_or(Stop::Records)
    }

    /// Bounces bytes that may join the last segment, or need more than one. If the tag keeps offsets, the next
    /// segment starts where the address `at` does in its page.
    #[inline(never)]
    fn join_and_cut(&mut self, original: usize, mut at: u64, len: usize) -> Result<(), Stop> {
        let (rules, limits) = (self.rules, &self.rules.limits);
        // If the only segment is in bounce space, the rest of the fragment must follow it there.
        if limits.sizes.max_segments == 1 && limits.kept_mask() == 0 {
            self.attempt = self.attempt.max(Attempt::Whole);
        }
        let joins = self.attempt >= Attempt::Joined || rules.lone_room == 0;
        let mut rest = self.copy_of(original, len);
        if joins && self.follows_last_copy(original) {
            at = self.join(&mut rest)?.unwrap_or(at);
        }
        // An offset that the tag has not asked for outright is given up to save segments.
        let keeps_offset = self.attempt < Attempt::Whole || limits.keep_page_offset;
        while rest.len != 0 {
            let lead = u64::from(keeps_offset) * (at & rules.lead_mask);
            let room = limits.room_at(lead).min(MOST_BOUNCED);
            let most = room.min(limits.sizes.max_size - rest.offset);
            let copy = rest.split_off_front(fit(rules, rest.len, lead, room));
            self.start_segment(copy, lead, if joins { most } else { copy.len as usize })?;
            at = lead + u64::from(copy.len);
            self.records.later_pages += usize::from(at > limits.page_size as u64);
        }
        Ok(())
    }

    /// Small fragments stay apart, so that a chain which has too many for the tag is refused whether or
    /// not it bounces, and the driver's remedy gets tested.
    fn follows_last_copy(&self, original: usize) -> bool {
        let page_mask = self.rules.limits.page_size - 1;
        self.last_bounced().is_some_and(|last| {
            let end = last.original + last.len as usize;
            let fills_a_page = last.len as usize > page_mask && self.rules.limits.kept_mask() == 0;
            (self.attempt == Attempt::Coalesced || !self.is_head || end == original)
                || (end & page_mask == 0 && (original & page_mask == 0 || fills_a_page))
        })
    }

    /// Adds what fits to the last segment. Returns where that now ends, unless it is left alone.
    fn join(&mut self, rest: &mut Copy) -> Result<Option<u64>, Stop> {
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
        (copy.segment, copy.block, copy.bounce) = (last.segment, last.block, end as usize);
        segment.len += copy.len as usize;
        let top = end as u32 + copy.len;
        records.blocks[last.block as usize].len = top;
        records.later_pages += (((top - 1) >> shift) - ((end as u32 - 1) >> shift)) as usize;
        (last.block == records.open_block).then(|| records.open_used = top);
        // A copy stays within one fragment, since neighbours in memory may be different allocations.
        if !self.is_head && last.original + last.len as usize == copy.original {
            last.len += copy.len;
        } else if copy.len != 0 {
            records.copies.push(copy).ok_or(Stop::Records)?;
        }
        Ok(Some(top.into()))
    }
}

/// How many of `len` bytes a segment takes, if it has `room` for more at offset `at`.
fn fit(rules: &Rules, len: u32, at: u64, room: usize) -> u32 {
    match len as usize <= room {
        true => len,
        false => ((at + room as u64) & !rules.page_cut_mask).saturating_sub(at) as u32,
    }
}
