//! The general step: which bytes of a fragment stay where they are, and where those are cut.

use super::{
    attempt::{Attempt, Stop},
    bounce::Bouncer,
    records::{Copy, MappedRun, Records},
    rules::Rules,
};
use crate::{
    base::{BusAddr, Direction, PhysAddr, Segment},
    machine::Machine,
    port::Run,
    source::{Fragment, Place},
    support::{Array, align_up, at_most},
};

/// Stands for the end of the last segment when nothing can join that in place.
pub(super) const NOWHERE: u64 = u64::MAX;

/// Where physically contiguous bytes start, and how many there are.
type Extent = (PhysAddr, usize);

/// The physically contiguous bytes at the front of a fragment, which is not empty.
#[inline(always)]
pub(super) fn first_run(machine: &Machine, fragment: &Fragment) -> Result<Extent, Stop> {
    let (platform, len) = (&*machine.platform, fragment.len());
    let run = match fragment.place {
        Place::Virtual(pointer) => platform.translate(pointer, len),
        Place::Physical(start) => return Ok((start, len)),
        Place::Foreign(space, address) => platform.translate_in(space, address, len),
    };
    let run = run.ok_or(Stop::Unmapped(fragment.address()))?;
    Ok((run.start, len.min(run.len.get())))
}

pub(super) struct Step<'a> {
    pub(super) rules: &'a Rules,
    pub(super) machine: &'a Machine,
    pub(super) direction: Direction,
    pub(super) segments: &'a mut Array<Segment>,
    pub(super) records: Option<&'a mut Records>,
    pub(super) attempt: Attempt,
    /// Where the last segment ends on the bus, if it is in place.
    pub(super) end: u64,
    /// The bits of an address within a cache line, if the fragment must not share one. Otherwise 0.
    pub(super) line_mask: u64,
    /// Where the next byte is in the load.
    pub(super) offset: usize,
    /// Whether the next byte is its fragment's first.
    pub(super) starts_fragment: bool,
}

impl Step<'_> {
    /// Adds `rest`, which is what is left of a fragment, and starts with `run`. Returns the new `end`.
    #[inline(never)]
    pub(super) fn add(mut self, mut rest: Fragment, mut run: Extent) -> Result<u64, Stop> {
        let may_move = self.attempt >= Attempt::Whole || self.rules.kept_mask != 0;
        let mut moves_whole = may_move && self.starts_fragment && self.moves_whole(&rest, run.0)?;
        loop {
            let (start, len) = run;
            // Most bytes that bounce lie above all that the device reaches, so that is seen first.
            let mut taken = match moves_whole || start.0 > self.rules.last_in_reach {
                true => 0,
                false => self.keep(&rest, start, len)?,
            };
            if taken == 0 {
                // If the only segment starts in bounce space, the whole load must follow it there.
                if self.offset == 0 && self.rules.bounces_as_one {
                    (self.attempt, moves_whole) = (Attempt::Coalesced, true);
                }
                // A fragment's part of a page is bounced whole, since a page list cannot describe less.
                taken = at_most(len - 1, !start.0 & self.rules.limits.page_mask()) + 1;
                self.bounce(&rest, start, taken)?;
                moves_whole |= self.attempt == Attempt::Whole;
            }
            if taken == rest.len() {
                return Ok(self.end);
            }
            rest.split_off_front(taken);
            (self.offset, self.starts_fragment) = (self.offset + taken, false);
            run = match len - taken {
                0 => first_run(self.machine, &rest)?,
                more => (start.offset(taken), more),
            };
        }
    }

    /// Whether all of a fragment is bounced, though some of it could stay.
    #[inline(never)]
    fn moves_whole(&self, fragment: &Fragment, start: PhysAddr) -> Result<bool, Stop> {
        let (rules, address, page_mask) = (
            self.rules,
            fragment.address(),
            self.rules.limits.page_mask(),
        );
        let misaligned = address & rules.limits.alignment_mask & page_mask;
        if self.attempt < Attempt::Whole {
            // Aligning the head moves every byte within its page, and a page list can have no gaps.
            let leaves_gap = misaligned & rules.kept_mask != 0
                && rules.reach.bus_address(start) != Some(self.end);
            return leaves_gap.then_some(Stop::Gap).map_or(Ok(false), Err);
        }
        let follows_bounced = self.end == NOWHERE && self.offset != 0 && address & page_mask == 0;
        let shares_line = (address | fragment.len() as u64) & self.line_mask != 0;
        Ok(self.attempt == Attempt::Coalesced || misaligned != 0 || shares_line || follows_bounced)
    }

    /// Adds as many of `len` bytes at `start` as can stay where they are, and returns that number.
    fn keep(&mut self, rest: &Fragment, start: PhysAddr, len: usize) -> Result<usize, Stop> {
        (start.0.checked_add(len as u64 - 1)).ok_or(Stop::Unmapped(rest.address()))?;
        let (rules, page_mask) = (self.rules, self.rules.limits.page_mask());
        // The bytes before the page in which the one at `index` lies.
        let pages_before = |index: usize| {
            index.saturating_sub((start.0.wrapping_add(index as u64) & page_mask) as usize)
        };
        let (first, mut len) = (rest.address(), len);
        // Bytes that join no segment must start one.
        let starts = u64::from(self.end == NOWHERE) * (rules.limits.alignment_mask & page_mask);
        if first & (self.line_mask | starts) != 0 {
            return Ok(0);
        }
        if first.wrapping_add(rest.len() as u64) & self.line_mask != 0 {
            len = len.min(pages_before(rest.len() - 1));
        }
        if let (Some(shared), 1..) = (&self.machine.shared, len) {
            len = shared.shared_len(&*self.machine.platform, start, len);
        }
        let Some(run) = Run::new(start, len) else {
            return Ok(0);
        };
        let address = match &self.machine.iommu {
            Some(iommu) if self.attempt == Attempt::First => {
                iommu.resident(run, self.direction).map(|it| it.0)
            }
            Some(_) => return self.keep_mapped(start, len),
            None => rules.reach.bus_address(start),
        };
        let Some(address) = address else {
            return Ok(0);
        };
        len = at_most(len - 1, !address) + 1;
        if let Some(excluded) = rules.reach.obstacle(address, address + (len as u64 - 1)) {
            len = pages_before((excluded.start() - address) as usize);
        }
        self.keep_at(address, len)
    }

    /// Finds bytes an offset in the load's range of IOMMU addresses. Those that meet in memory, or at
    /// the edges of pages, become contiguous there.
    fn keep_mapped(&mut self, start: PhysAddr, len: usize) -> Result<usize, Stop> {
        let limits = &self.rules.limits;
        let last = self.records.as_ref().and_then(|it| it.runs.last());
        let top = last.map_or(0, |it| it.at + it.len as u64);
        let continues = self.end == top && last.is_some_and(|it| it.start.offset(it.len) == start);
        let at = match continues || (self.end == top && (top | start.0) & limits.page_mask() == 0) {
            true => Some(top),
            false => align_up(top, (limits.alignment_mask | limits.page_mask()) + 1)
                .map(|page| page | start.0 & limits.page_mask()),
        };
        // One unmap covers the whole range, gaps included, and takes a `usize`.
        let fits = |at: &u64| at.saturating_add(len as u64) <= isize::MAX as u64;
        let Some(at) = at.filter(fits) else {
            return Ok(0);
        };
        let len = self.keep_at(at, len)?;
        let runs = &mut self.records.as_mut().ok_or(Stop::Refused)?.runs;
        if let (true, Some(last)) = (continues, runs.last_mut()) {
            last.len += len;
        } else if len != 0 {
            (runs.push(MappedRun { at, start, len })).ok_or(Stop::Records)?;
        }
        Ok(len)
    }

    /// Adds bytes that are in reach, in as few segments as the limits allow. Returns how many it has
    /// taken: not those at which no segment can start.
    fn keep_at(&mut self, address: u64, len: usize) -> Result<usize, Stop> {
        let limits = &self.rules.limits;
        let cut_mask = limits.alignment_mask | self.rules.page_cut_mask;
        let joins = address == self.end && address != NOWHERE;
        if len == 0 || (!joins && address & limits.alignment_mask != 0) {
            return Ok(0);
        }
        // The last segment is taken off and made again, since the best cut may lie within it.
        let joined = if joins { self.segments.pop() } else { None };
        let mut addr = joined.map_or(BusAddr(address), |it| it.addr);
        let mut left = joined.map_or(0, |it| it.len) + len;
        let full = Stop::Segments(self.records.as_ref().is_some_and(|it| it.bounced != 0));
        loop {
            let room = limits.room_at(addr.0);
            // A cut leaves the next segment aligned, unless the alignment is more than a segment holds.
            let cut = match left <= room {
                true => 0,
                false => ((addr.0 + room as u64) & !cut_mask).saturating_sub(addr.0) as usize,
            };
            let taken = if cut == 0 { left.min(room) } else { cut };
            (self.segments.push(Segment { addr, len: taken })).ok_or(full)?;
            (addr, left) = (addr.offset(taken), left - taken);
            if cut == 0 {
                let end = address.checked_add(len as u64).filter(|_| left == 0);
                self.end = end.unwrap_or(NOWHERE);
                return Ok(len - left);
            }
        }
    }

    /// Bounces the first `len` bytes of `rest`, which lie within a page, at `start`.
    fn bounce(&mut self, rest: &Fragment, start: PhysAddr, len: usize) -> Result<(), Stop> {
        let (rules, platform) = (self.rules, &self.machine.platform);
        let only_resident = self.attempt == Attempt::First && rules.is_translated;
        let records = match self.records.as_deref_mut() {
            Some(records) if rules.may_bounce && !only_resident => records,
            _ => return Err(Stop::Refused),
        };
        let original = match rest.place {
            Place::Virtual(pointer) => Some(pointer),
            _ => platform.to_virtual(start).map(|it| it.as_ptr()),
        };
        let original = original.ok_or(Stop::Unmapped(rest.address()))?;
        let copy = Copy {
            original: original.expose_provenance(),
            offset: self.offset,
            len: len as u32,
            ..Copy::default()
        };
        // With such an alignment most free pages could not start a segment.
        let joins =
            (rules.limits.alignment_mask > rules.limits.page_mask()).then_some(Attempt::Joined);
        let bouncer = Bouncer {
            rules,
            segments: self.segments,
            records,
            attempt: self.attempt.max(joins.unwrap_or(Attempt::First)),
        };
        self.end = NOWHERE;
        bouncer.add(copy, !self.starts_fragment)
    }
}
