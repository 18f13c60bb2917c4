//! One pass over a source: which bytes stay where they are, and which are bounced.

use core::ops::Range;

use super::{
    Cause, Decision, Rules,
    feed::{Span, Spans},
    layout::Layout,
    packer::{Packer, Stop},
};
use crate::{port::Platform, support::at_most};

/// How a pass bounces.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Policy {
    pub(super) extent: Extent,
    pub(super) cuts: Cuts,
    pub(super) spacing: Spacing,
}

/// How much is bounced. Each may save segments over the one before.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Extent {
    /// Only what cannot stay.
    #[default]
    Least,
    /// Also the rest of a fragment that starts misaligned or shares a cache line.
    Fragments,
    /// Every byte, with fragments kept apart.
    Everything,
    /// Every byte, back to back.
    Coalesced,
}

/// Where bouncing may start a new segment.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Cuts {
    /// Only at the edge of a page or of a fragment, which is all that a page list can describe.
    #[default]
    AtPages,
    /// Wherever saves a segment or a page. It is the last resort of a load that would otherwise fail.
    Anywhere,
}

/// Where bounced bytes start a segment. No one way is best for every load that spans a boundary.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Spacing {
    /// As early as they can; or in a fresh page, if they keep no offset and would meet a boundary.
    #[default]
    Usual,
    /// Always as early as they can.
    Tight,
    /// In a fresh page if they keep their offset, or if their part of a page would meet a boundary.
    ByPages,
}

pub(super) struct Pass<'a, P> {
    pub(super) platform: &'a P,
    pub(super) rules: &'a Rules,
    pub(super) policy: Policy,
    /// See [`Rules::guarded_line`].
    pub(super) line_mask: usize,
    pub(super) packer: Packer<'a>,
    pub(super) layout: Layout,
    /// Why [`Extent::Fragments`] would bounce more than this pass has, if it would.
    pub(super) ragged: Option<Cause>,
}

/// What becomes of the next bytes of a fragment.
enum Fate {
    /// Their bus address, and how many.
    Stay(u64, usize),
    /// They are bounced, up to this offset in the fragment.
    Move(usize, Cause),
}

impl<P: Platform> Pass<'_, P> {
    #[inline(never)]
    pub(super) fn run(&mut self, spans: Spans<'_>) -> Result<(), Stop> {
        let mut offset = 0_usize;
        for span in spans {
            let end = offset.checked_add(span.len);
            let end = end
                .filter(|&end| end <= self.rules.longest_load)
                .ok_or(Stop::TooLong)?;
            self.add(&span, offset)?;
            offset = end;
        }
        self.packer.check_count()
    }

    /// Adds the fragment that is at `offset` in the load.
    #[inline(always)]
    fn add(&mut self, span: &Span, offset: usize) -> Result<(), Stop> {
        let Range { start: mut at, end } = match self.policy.extent {
            Extent::Least | Extent::Fragments if !span.shares_a_line(self.line_mask) => 0..span.len,
            _ => self.may_stay(span, offset),
        };
        // The bytes from `moved` to `at` are to be bounced, and may yet be joined by more.
        let mut moved = 0;
        loop {
            let stays = match at < end {
                true => match self.fate(span, at..end, moved == at)? {
                    Fate::Stay(address, len) => Some((address, len)),
                    Fate::Move(to, cause) => {
                        self.report(offset + at, to.min(end) - at, cause);
                        at = to;
                        continue;
                    }
                },
                false => None,
            };
            let until = stays.map_or(span.len, |_| at);
            if moved < until {
                self.layout.add(
                    self.platform,
                    self.rules,
                    &mut self.packer,
                    span,
                    offset,
                    moved..until,
                )?;
            }
            let Some((address, len)) = stays else {
                return Ok(());
            };
            let joins = self.packer.continues(address);
            moved = at + self.packer.push(address, len, offset + at, joins)?;
            at = match moved == at {
                true => self.past_misaligned(span, offset, at..at + len, address),
                false => moved,
            };
        }
    }

    /// The bytes of a fragment that neither the policy nor its cache lines rule out.
    #[inline(never)]
    fn may_stay(&mut self, span: &Span, offset: usize) -> Range<usize> {
        let (limits, len) = (&self.rules.limits, span.len);
        let cause = match self.policy.extent {
            Extent::Coalesced => Cause::SegmentCount,
            Extent::Everything => self.ragged.unwrap_or(Cause::Alignment),
            Extent::Least | Extent::Fragments => *self.ragged.insert(Cause::CacheLine),
        };
        let misaligned = span.address & limits.alignment_mask & limits.page_mask() != 0;
        let granule_mask = self.granule_mask() | self.line_mask as u64;
        let within_granule = |address: u64| match address & self.line_mask as u64 {
            0 => 0,
            _ => at_most(len, address & granule_mask),
        };
        let (head, tail) = (
            within_granule(span.address.wrapping_neg()),
            within_granule(span.at(len)),
        );
        if self.policy.extent != Extent::Least
            || (misaligned && limits.keep_page_offset)
            || head >= len - tail
        {
            self.report(offset, len, cause);
            return len..len;
        }
        self.report(offset, head, cause);
        self.report(offset + len - tail, tail, cause);
        head..len - tail
    }

    /// Judges the start of `bytes`. They `follow` the last segment if none wait to be bounced.
    #[inline(always)]
    fn fate(&mut self, span: &Span, bytes: Range<usize>, follow: bool) -> Result<Fate, Stop> {
        let (rules, at) = (self.rules, bytes.start);
        let (limits, reach) = (&rules.limits, &rules.reach);
        let (start, len) = span.run_at(self.platform, at)?;
        let address = start.0.wrapping_add(reach.offset as u64);
        if address & limits.alignment_mask != 0 && !(follow && self.packer.continues(address)) {
            self.ragged = self.ragged.or(Some(Cause::Alignment));
            if self.policy.extent == Extent::Fragments || limits.keep_page_offset {
                return Ok(Fate::Move(bytes.end, Cause::Alignment));
            }
        }
        if start.0 > rules.plain.nothing_above {
            let excluded_by = rules.listens.then(|| reach.judge(address).excluded_by);
            let cause = excluded_by.flatten().map_or(Cause::Gap, Cause::Window);
            return Ok(Fate::Move(at + len, cause));
        }
        let address = reach
            .bus_address(start)
            .ok_or(Stop::Unmapped(span.at(at)))?;
        // A run may start below the bus, and go on at its address 0.
        let len = at_most(len.min(bytes.len()) - 1, !address) + 1;
        Ok(match address + (len as u64 - 1) <= reach.up_to {
            true => Fate::Stay(address, len),
            false => self.fate_near_a_window(span, at, address, len),
        })
    }

    #[inline(never)]
    fn fate_near_a_window(&self, span: &Span, at: usize, address: u64, len: usize) -> Fate {
        let (reach, granule_mask) = (&self.rules.reach, self.granule_mask());
        let mut verdict = reach.judge(address);
        // A window's edge inside a page takes the whole of that page's part with it.
        if verdict.excluded_by.is_none() && verdict.last - address < len as u64 - 1 {
            let part_end = (address | granule_mask).min(address + (len as u64 - 1));
            match verdict.last < part_end {
                true => match reach.obstacle(address, part_end) {
                    Some(obstacle) => {
                        (verdict.excluded_by, verdict.last) = (obstacle.excluded_by, part_end)
                    }
                    None => verdict.last = part_end,
                },
                false => verdict.last = ((verdict.last + 1) & !granule_mask) - 1,
            }
        }
        let len = at_most(len - 1, verdict.last - address) + 1;
        match verdict.excluded_by {
            Some(tag) => Fate::Move(self.round_up(span, at + len), Cause::Window(tag)),
            None => Fate::Stay(address, len),
        }
    }

    /// For `bytes` in place at `address`, where no segment can start: where the next that can stay are.
    #[inline(never)]
    fn past_misaligned(
        &self,
        span: &Span,
        offset: usize,
        bytes: Range<usize>,
        address: u64,
    ) -> usize {
        let len = at_most(bytes.len() - 1, !address & self.rules.limits.alignment_mask) + 1;
        let end = self.round_up(span, bytes.start + len);
        self.report(offset + bytes.start, end - bytes.start, Cause::Alignment);
        end
    }

    /// The first offset in the fragment, from `at` on, where bouncing may end.
    fn round_up(&self, span: &Span, at: usize) -> usize {
        at + at_most(
            span.len - at,
            span.at(at).wrapping_neg() & self.granule_mask(),
        )
    }

    fn granule_mask(&self) -> u64 {
        match self.policy.cuts {
            Cuts::AtPages => self.rules.limits.page_mask(),
            Cuts::Anywhere => 0,
        }
    }

    #[inline(always)]
    fn report(&self, offset: usize, len: usize, cause: Cause) {
        if self.rules.listens && len != 0 {
            self.rules
                .report(|| Decision::Bounce { offset, len, cause });
        }
    }
}
