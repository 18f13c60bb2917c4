//! Which bytes of a fragment stay where they are, and where those are cut.

use super::{
    attempt::{Attempt, Stop},
    records::{Copy, MappedRun, Records},
    rules::Rules,
};
use crate::{
    base::{BusAddr, Direction, PhysAddr, Segment},
    port::Run,
    source::Fragment,
    support::{Array, align_up, at_most},
};

/// Stands for the end of the last segment when nothing can join that in place.
pub(super) const NOWHERE: u64 = u64::MAX;

/// What the general step knows of a load, and of the fragment that it is working on.
pub(super) struct Step<'a> {
    pub(super) rules: &'a Rules,
    pub(super) direction: Direction,
    pub(super) attempt: Attempt,
    pub(super) segments: &'a mut Array<Segment>,
    pub(super) records: &'a mut Records,
    /// Where the last segment ends on the bus, if it is in place.
    pub(super) end: u64,
    /// How many bytes the tag allows after this fragment.
    pub(super) left: usize,
    /// What has yet to be planned of the fragment.
    pub(super) rest: Fragment,
    /// Whether that is all of it.
    pub(super) is_head: bool,
}

impl Step<'_> {
    /// The bits of an address within a cache line, if the fragment must not share one. Otherwise 0.
    fn line_mask(&self) -> u64 {
        u64::from(self.direction.device_writes() && !self.rest.owns_lines) * self.rules.line_mask
    }

    /// The record of the bytes before the next, if those are bounced.
    pub(super) fn last_bounced(&self) -> Option<&Copy> {
        (self.records.copies.last()).filter(|it| it.segment as usize + 1 == self.segments.len())
    }

    /// Whether the rest of the fragment is bounced to save segments, though some of it could stay.
    pub(super) fn moves_whole(&self) -> bool {
        if self.attempt != Attempt::Whole || !self.rules.may_bounce {
            return self.attempt == Attempt::Coalesced;
        }
        let in_page = self.rest.address & self.rules.limits.page_mask();
        let is_misaligned = in_page & self.rules.limits.alignment_mask != 0;
        let is_awkward = is_misaligned || self.rest.shares_line(self.line_mask());
        let follows_bounced = self.last_bounced().is_some();
        (self.is_head && is_awkward) || (follows_bounced && (!self.is_head || in_page == 0))
    }

    /// Adds as many of `len` bytes at `start` as can stay where they are, and returns that number. It is 0
    /// only if they may bounce.
    #[inline(never)]
    pub(super) fn keep(&mut self, start: PhysAddr, len: usize) -> Result<usize, Stop> {
        let only_resident = self.attempt == Attempt::First && self.rules.is_translated;
        match self.try_keep(start, len)? {
            0 if only_resident || !self.rules.may_bounce => Err(Stop::Refused),
            taken => Ok(taken),
        }
    }

    fn try_keep(&mut self, start: PhysAddr, mut len: usize) -> Result<usize, Stop> {
        let (rules, rest, page_mask) = (self.rules, self.rest, self.rules.limits.page_mask());
        (start.0.checked_add(len as u64 - 1)).ok_or(Stop::Unmapped(rest.address))?;
        // The bytes before the page in which the one at `index` lies.
        let pages_before = |index: usize| {
            index.saturating_sub((start.0.wrapping_add(index as u64) & page_mask) as usize)
        };
        // Bytes that join no segment must start one.
        let starts = u64::from(self.end == NOWHERE) * (rules.limits.alignment_mask & page_mask);
        if rest.address & (self.line_mask() | starts) != 0 {
            return Ok(0);
        }
        if rest.shares_line(self.line_mask()) {
            len = len.min(pages_before(rest.len() - 1));
        }
        if let (Some(shared), 1..) = (&rules.machine.shared, len) {
            len = shared.shared_len(rules.platform, start, len);
        }
        let Some(run) = Run::new(start, len) else {
            return Ok(0);
        };
        let address = match &rules.machine.iommu {
            Some(_) if self.attempt != Attempt::First => return self.keep_mapped(start, len),
            Some(iommu) => iommu.resident(run, self.direction).map(|it| it.0),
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
        let last = self.records.runs.last();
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
        if let (true, Some(last)) = (continues, self.records.runs.last_mut()) {
            last.len += len;
        } else if len != 0 {
            (self.records.runs.push(MappedRun { at, start, len })).ok_or(Stop::Records)?;
        }
        Ok(len)
    }

    /// Adds bytes that are in reach, in as few segments as the limits allow. Returns how many it has
    /// taken: not those at which no segment can start.
    fn keep_at(&mut self, address: u64, len: usize) -> Result<usize, Stop> {
        let limits = self.rules.limits;
        let cut_mask = limits.alignment_mask | self.rules.page_cut_mask;
        let joins = address == self.end && address != NOWHERE;
        if len == 0 || (!joins && address & limits.alignment_mask != 0) {
            return Ok(0);
        }
        // The last segment is taken off and made again, since the best cut may lie within it.
        let joined = if joins { self.segments.pop() } else { None };
        let mut addr = joined.map_or(BusAddr(address), |it| it.addr);
        let mut left = joined.map_or(0, |it| it.len) + len;
        while let room = limits.room_at(addr.0)
            && left > room
        {
            // A cut leaves the next segment aligned, unless the alignment is more than a segment holds.
            let cut = ((addr.0 + room as u64) & !cut_mask).saturating_sub(addr.0) as usize;
            if cut == 0 {
                self.end = NOWHERE;
                return self.push(addr, room).map(|()| len - (left - room));
            }
            self.push(addr, cut)?;
            (addr, left) = (addr.offset(cut), left - cut);
        }
        self.end = address.saturating_add(len as u64);
        self.push(addr, left).map(|()| len)
    }

    pub(super) fn push(&mut self, addr: BusAddr, len: usize) -> Result<(), Stop> {
        (self.segments.push(Segment { addr, len })).ok_or(Stop::Segments)
    }
}
