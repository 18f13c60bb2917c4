//! Where bounced bytes go, as offsets in a block that starts aligned, and at a boundary if it spans one.

use core::{mem::MaybeUninit, ops::Range, ptr::NonNull};

use super::{
    Cause, Rules,
    feed::Span,
    packer::{Packer, Stop, cause_of_limit},
    pass::{Cuts, Extent, Policy, Spacing},
    staging::Copy,
};
use crate::{port::Platform, support::at_most};

/// No pool has a block this long, and offsets below it cannot overflow.
const HOPELESS: u64 = 1 << 62;

pub(super) struct Layout {
    /// The bytes of the block that are used or skipped.
    pub(super) size: u64,
    pub(super) bounced_bytes: usize,
    /// The records that the load takes. Those that fit are in `room`.
    pub(super) copies: usize,
    room: NonNull<[MaybeUninit<Copy>]>,
    /// No segment spans a multiple of this, so that the block may be divided there. 0 sets no limit.
    grain: u64,
    keeps_offsets: bool,
    coalesces: bool,
    cuts: Cuts,
    spacing: Spacing,
    /// Whether any bytes may join the last ones' segment. Those that follow them in memory always may.
    joinable: bool,
    source_end: u64,
}

impl Layout {
    /// # Safety
    ///
    /// `room` may be written for as long as the layout is used.
    #[inline(always)]
    pub(super) unsafe fn new(
        rules: &Rules,
        policy: Policy,
        grain: usize,
        room: NonNull<[MaybeUninit<Copy>]>,
    ) -> Self {
        let (limits, at_pages) = (&rules.limits, policy.cuts == Cuts::AtPages);
        Self {
            size: 0,
            bounced_bytes: 0,
            copies: 0,
            room,
            grain: grain as u64,
            keeps_offsets: limits.keep_page_offset || (at_pages && limits.prefers_page_offsets()),
            coalesces: policy.extent == Extent::Coalesced,
            cuts: policy.cuts,
            spacing: policy.spacing,
            joinable: false,
            source_end: 0,
        }
    }

    /// Adds some `bytes` of the fragment that is at `offset` in the load.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        platform: &impl Platform,
        rules: &Rules,
        packer: &mut Packer<'_>,
        span: &Span,
        offset: usize,
        bytes: Range<usize>,
    ) -> Result<(), Stop> {
        let (page_mask, source) = (rules.limits.page_mask(), span.at(bytes.start));
        let keeps_its_offset = || !self.keeps_offsets || (self.size ^ source) & page_mask == 0;
        let mut joins = packer.ends_bounced
            && (self.coalesces
                || ((self.joinable || self.source_end == source) && keeps_its_offset()));
        // Bouncing does not merge small fragments, or a chain that works on this machine would have too
        // many segments on one that needs no bouncing.
        self.source_end = span.at(bytes.end);
        self.joinable = self.source_end & page_mask == 0 || span.len as u64 > page_mask;
        self.bounced_bytes += bytes.len();

        let mut cause = if packer.ends_bounced {
            Cause::Gap
        } else {
            Cause::BounceEdge
        };
        let mut at = bytes.start;
        packer.ends_bounced = true;
        while at < bytes.end {
            let (original, window) = span.window_at(platform, at)?;
            let (source, left) = (span.at(at), bytes.end - at);
            let mut len = window.min(left);
            let last = packer.last().filter(|_| joins);
            if last.is_none() {
                self.size = self.next_start(rules, source, left, at == bytes.start)?;
            }
            let (start, used) = last
                .as_ref()
                .map_or((self.size, 0), |it| (it.addr.0, it.len));
            let room = self.room_at(rules, start);
            joins = len <= room - used;
            if !joins {
                len = self.cut(rules, source, room - used, used != 0);
            }
            let aligned = room & !(rules.limits.alignment_mask as usize);
            match last {
                // Ending it sooner lets the next start aligned, with no gap.
                Some(last)
                    if !joins && self.cuts == Cuts::Anywhere && (1..=used).contains(&aligned) =>
                {
                    let (moved, cause) = (used - aligned, || cause_of_limit(rules, room));
                    (last.len, joins) = (aligned, true);
                    packer.begin(start + aligned as u64, moved, offset + at - moved, cause)?;
                    continue;
                }
                Some(last) => last.len += len,
                None => packer.begin(start, len, offset + at, || cause)?,
            }
            if !joins {
                cause = cause_of_limit(rules, room);
            }
            self.record(original, offset + at, len, at != bytes.start);
            (at, self.size) = (at + len, self.size + len as u64);
        }
        Ok(())
    }

    /// Where a segment starts that is for the next `len` bytes, which are at `source`.
    #[inline(always)]
    fn next_start(
        &self,
        rules: &Rules,
        source: u64,
        len: usize,
        is_first: bool,
    ) -> Result<u64, Stop> {
        let (limits, page_mask) = (&rules.limits, rules.limits.page_mask());
        let packed = (self.size + limits.alignment_mask) & !limits.alignment_mask;
        if packed | len as u64 >= HOPELESS {
            return Err(Stop::OutOfMemory(u64::MAX));
        }
        let judged = match self.spacing {
            Spacing::Usual => len as u64 - 1,
            Spacing::Tight => 0,
            Spacing::ByPages => (len as u64 - 1).min(!source & page_mask),
        };
        Ok(if self.keeps_offsets {
            let from = match self.spacing {
                Spacing::ByPages if is_first => (packed + page_mask) & !page_mask,
                _ => packed,
            };
            let lag = (source & !limits.alignment_mask).wrapping_sub(from) & page_mask;
            from + if is_first { lag } else { 0 }
        } else if (is_first || self.cuts == Cuts::AtPages)
            && judged > self.last_of_frame(rules, packed) - packed
        {
            // Starting afresh wastes less than a page, and may save a cut.
            let fresh = limits.boundary_mask & page_mask;
            (packed + fresh) & !fresh
        } else {
            packed
        })
    }

    /// The last offset before the next boundary, or the next multiple of the grain.
    #[inline(always)]
    fn last_of_frame(&self, rules: &Rules, offset: u64) -> u64 {
        let before_boundary = offset | rules.limits.boundary_mask;
        match self.grain {
            0 => before_boundary,
            grain => before_boundary.min(offset - offset % grain + (grain - 1)),
        }
    }

    #[inline(always)]
    fn room_at(&self, rules: &Rules, start: u64) -> usize {
        at_most(
            rules.limits.max_segment_size - 1,
            self.last_of_frame(rules, start) - start,
        ) + 1
    }

    /// How many of the bytes at `source` go into a segment that has `room` for only some. It is 0 only
    /// for a segment that has `begun`.
    fn cut(&self, rules: &Rules, source: u64, room: usize, begun: bool) -> usize {
        let limits = &rules.limits;
        let (from, mask) = match self.cuts == Cuts::AtPages {
            true if self.keeps_offsets && rules.cuts_at_pages => (self.size, limits.page_mask()),
            true if !self.keeps_offsets && (rules.cuts_at_pages || begun) => {
                (source, limits.page_mask())
            }
            _ => (self.size, limits.alignment_mask),
        };
        match room - at_most(room, from.wrapping_add(room as u64) & mask) {
            0 if !begun || self.cuts == Cuts::Anywhere => room,
            len => len,
        }
    }

    /// Notes that `len` bytes go to the end of the block. They `may_extend` the last record, if that is
    /// of the same fragment: one copy must not span two allocations.
    #[inline(always)]
    fn record(&mut self, original: usize, load_offset: usize, len: usize, may_extend: bool) {
        // These wrap only for a load that no pool can hold.
        let (block_offset, len) = (self.size as u32, len as u32);
        let Some(highest) = self.room.len().checked_sub(1).filter(|_| len != 0) else {
            return;
        };
        // SAFETY: the promise to `new`. Records past the room take turns in its last place.
        unsafe {
            let place = |index: usize| self.room.cast::<Copy>().add(index.min(highest));
            if may_extend && self.copies != 0 {
                let last = place(self.copies - 1).as_mut();
                let adjacent = last.original.wrapping_add(last.len as usize) == original;
                if adjacent && last.block_offset.wrapping_add(last.len) == block_offset {
                    return last.len = last.len.wrapping_add(len);
                }
            }
            place(self.copies).write(Copy {
                original,
                load_offset,
                block_offset,
                len,
            });
        }
        self.copies += 1;
    }
}
