//! Loads behind an IOMMU.
//!
//! Only a bus that has one links this code, which is compiled for the IOMMU.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{
    Cause, Decision, Holds, Mapping, Rules, Terms,
    feed::{Feed, Home, Piece, Span, Spans},
    packer::{Packer, Stop},
};
use crate::{
    BusAddr, Direction, Error, PhysAddr, Segment,
    iova::{Addresses, Domain},
    pool::Space,
    port::{CacheOp, Iommu, Platform, Run},
    support::shape::align_up,
};

pub(crate) trait Translator {
    fn add_map(&self, platform: &dyn Platform) -> Result<(), Error>;

    fn remove_map(&self, platform: &dyn Platform);

    /// Maps a load in place, unless it must wait its turn. If it cannot be done it says why in `obstacle`,
    /// and the error is that of too many segments.
    fn load(
        &self,
        mapping: &mut Mapping,
        feed: &mut Feed<'_>,
        terms: Terms,
        obstacle: &mut Option<Cause>,
    ) -> Result<Holds, Stop>;

    /// The same, for a lone piece that is one run at `start`, if it is plainly one segment.
    fn load_run(
        &self,
        mapping: &mut Mapping,
        piece: Piece,
        start: PhysAddr,
        terms: Terms,
    ) -> Option<Holds>;

    /// Clears and maps bounce space that the load holds, and returns its address.
    fn map_space(&self, mapping: &mut Mapping, space: Space, terms: Terms) -> Option<u64>;

    fn unmap(&self, mapping: &mut Mapping);

    /// Visits the memory behind `len` mapped bytes.
    fn for_each_run(&self, address: BusAddr, len: usize, visit: &dyn Fn(Run));

    fn failed_unmaps(&self) -> usize;
}

pub(crate) struct Translation<I> {
    iommu: I,
    domain: Domain,
    page_size: usize,
    failed_unmaps: AtomicUsize,
}

/// Gives fragments their offsets in a range of addresses. Those that meet in memory, or at the edges of
/// pages, become contiguous.
#[derive(Default)]
struct Cursor {
    end: u64,
    source_end: Option<(Home, u64)>,
}

/// Unmaps what a load has mapped, unless that load succeeds.
struct Mapper<'a, I: Iommu> {
    translation: &'a Translation<I>,
    mapping: &'a mut Mapping,
    direction: Direction,
    base: u64,
    /// Whole pages that are contiguous, and not mapped yet: their offset, their start and their length.
    pending: (u64, PhysAddr, u64),
}

impl Cursor {
    #[inline(always)]
    fn place(&mut self, rules: &Rules, span: &Span) -> Result<u64, Stop> {
        let (page_mask, end) = (rules.limits.page_mask(), self.end);
        let source_end = self.source_end.replace((span.home, span.at(span.len)));
        let meets =
            source_end == Some((span.home, span.address)) || (end | span.address) & page_mask == 0;
        let fresh = || align_up(end, (rules.limits.alignment_mask | page_mask) + 1);
        let start = if meets {
            Some(end)
        } else {
            fresh().map(|it| it | span.address & page_mask)
        };
        // One unmap must cover it all, gaps included.
        let end = start.and_then(|start| start.checked_add(span.len as u64));
        self.end = end
            .filter(|&end| end <= usize::MAX as u64 - page_mask)
            .ok_or(Stop::OutOfMemory(u64::MAX))?;
        Ok(self.end - span.len as u64)
    }
}

impl<I: Iommu> Translation<I> {
    pub(crate) fn new(iommu: I, domain: Domain, page_size: usize) -> Self {
        let failed_unmaps = AtomicUsize::new(0);
        Self {
            iommu,
            domain,
            page_size,
            failed_unmaps,
        }
    }

    #[inline(always)]
    fn addresses<'a>(&'a self, rules: &'a Rules) -> Addresses<'a> {
        Addresses(&self.domain, rules.backend().engine())
    }

    /// Packs the addresses at which the IOMMU has every run mapped already, if it has.
    #[inline(always)]
    fn use_resident(
        &self,
        mapping: &mut Mapping,
        spans: Spans<'_>,
        terms: Terms,
    ) -> Result<bool, Stop> {
        let rules = mapping.rules();
        let (mut packer, mut offset) = (Packer::new(rules, &mut mapping.segments), 0);
        for span in spans {
            if span.shares_a_line(rules.guarded_line(terms)) {
                return Ok(false);
            }
            let mut at = 0;
            while at < span.len {
                let (start, len) = span.run_at(rules.backend().engine(), at)?;
                let address = Run::new(start, len)
                    .and_then(|run| self.iommu.resident(run, terms.direction()));
                let in_reach = |first: &u64| {
                    let last = first.checked_add(len as u64 - 1);
                    last.is_some_and(|last| rules.reach.obstacle(*first, last).is_none())
                };
                let Some(address) = address.map(|it| it.0).filter(in_reach) else {
                    return Ok(false);
                };
                let joins = packer.continues(address);
                if packer.push(address, len, offset + at, joins)? != len {
                    return Ok(false);
                }
                at += len;
            }
            offset += span.len;
        }
        packer.check_count().map(|()| true)
    }

    /// Packs the load's offsets in a range of its own, and returns how long that must be.
    #[inline(always)]
    fn lay_out(
        mapping: &mut Mapping,
        spans: Spans<'_>,
        obstacle: &mut Option<Cause>,
    ) -> Result<u64, Stop> {
        let rules = mapping.rules();
        let (mut packer, mut cursor, mut offset) = (
            Packer::new(rules, &mut mapping.segments),
            Cursor::default(),
            0,
        );
        for span in spans {
            let address = cursor.place(rules, &span)?;
            let joins = packer.continues(address);
            if packer.push(address, span.len, offset, joins)? != span.len {
                *obstacle = Some(Cause::Alignment);
                return Err(Stop::TooManySegments(0));
            }
            offset += span.len;
        }
        packer.check_count().map(|()| cursor.end)
    }

    #[inline(always)]
    fn begin<'a>(
        &'a self,
        mapping: &'a mut Mapping,
        size: u64,
        terms: Terms,
    ) -> Option<Mapper<'a, I>> {
        let rules = mapping.rules();
        let size = (size + rules.limits.page_mask()) & !rules.limits.page_mask();
        let range = self
            .addresses(rules)
            .take(rules.limits.shape(size, self.page_size), &rules.reach);
        let range = range.map_err(|error| mapping.failure = error).ok()?;
        let base = mapping.addresses.insert((range, 0)).0.start;
        let (translation, direction, pending) = (self, terms.direction(), (0, PhysAddr(0), 0));
        Some(Mapper {
            translation,
            mapping,
            direction,
            base,
            pending,
        })
    }
}

impl<I: Iommu> Mapper<'_, I> {
    /// Maps the pages that `len` bytes at `start` touch, so that the first is at `offset`. Offsets only
    /// rise, and stay within the range.
    #[inline(always)]
    fn add(&mut self, offset: u64, start: PhysAddr, len: usize) -> Option<()> {
        let page_mask = self.translation.page_size as u64 - 1;
        let (first, memory, done) = self.pending;
        let end = (offset + len as u64 + page_mask) & !page_mask;
        // The first page may be the last run's too.
        let from = (offset & !page_mask).max(first + done);
        let start = PhysAddr(start.0.wrapping_add(from.wrapping_sub(offset)));
        if from == first + done && memory.0.checked_add(done) == Some(start.0) {
            self.pending.2 = end - first;
        } else if from < end {
            self.flush()?;
            self.pending = (from, start, end - from);
        }
        Some(())
    }

    #[inline(always)]
    fn flush(&mut self) -> Option<()> {
        let (offset, start, len) = self.pending;
        if let (Some(run), Some((_, mapped))) =
            (Run::new(start, len as usize), &mut self.mapping.addresses)
        {
            // SAFETY: the range is the load's own and these addresses are not mapped yet. The engine's
            // caller keeps the memory until the unload.
            let outcome = unsafe {
                (self.translation.iommu).map(BusAddr(self.base + offset), run, self.direction)
            };
            outcome.map_err(|error| self.mapping.failure = error).ok()?;
            *mapped = (offset + len) as usize;
        }
        Some(())
    }

    /// Returns the address of the range.
    #[inline(always)]
    fn finish(mut self) -> Option<u64> {
        self.flush()?;
        Some(core::mem::ManuallyDrop::new(self).base)
    }
}

impl<I: Iommu> Drop for Mapper<'_, I> {
    fn drop(&mut self) {
        self.translation.unmap(self.mapping);
    }
}

impl<I: Iommu> Translator for Translation<I> {
    fn add_map(&self, platform: &dyn Platform) -> Result<(), Error> {
        Addresses(&self.domain, platform).add_map()
    }

    fn remove_map(&self, platform: &dyn Platform) {
        Addresses(&self.domain, platform).remove_map();
    }

    fn load(
        &self,
        mapping: &mut Mapping,
        feed: &mut Feed<'_>,
        terms: Terms,
        obstacle: &mut Option<Cause>,
    ) -> Result<Holds, Stop> {
        let rules = mapping.rules();
        let (line_mask, mut room) = (rules.guarded_line(terms), rules.longest_load);
        feed.walk(|mut spans| {
            spans.try_for_each(|span| {
                room = room.checked_sub(span.len).ok_or(Stop::TooLong)?;
                if span.shares_a_line(line_mask) {
                    *obstacle = Some(Cause::CacheLine);
                    return Err(Stop::TooManySegments(0));
                }
                Ok(())
            })
        })?;
        let mut size = 0;
        if feed.walk(|spans| self.use_resident(mapping, spans, terms)) != Ok(true) {
            rules.report(|| Decision::Retry);
            size = feed.walk(|spans| Self::lay_out(mapping, spans, obstacle))?;
        }
        match size {
            _ if terms.contains(Terms::BEHIND) => return Ok(Holds::PLAN),
            0 => return Ok(rules.in_place(terms)),
            _ => {}
        }
        let Some(mut mapper) = self.begin(mapping, size, terms) else {
            return Ok(Holds::empty());
        };
        let mapped = feed.walk(|spans| {
            let mut cursor = Cursor::default();
            for span in spans {
                // A source is a safe trait, so its second answer is not trusted to match its first.
                let (offset, mut at) = (cursor.place(rules, &span)?, 0);
                (cursor.end <= size && !span.shares_a_line(line_mask))
                    .then_some(())
                    .ok_or(Stop::Inconsistent)?;
                while at < span.len {
                    let (start, len) = span.run_at(rules.backend().engine(), at)?;
                    if mapper.add(offset + at as u64, start, len).is_none() {
                        return Ok(false);
                    }
                    at += len;
                }
            }
            (cursor.end == size)
                .then_some(true)
                .ok_or(Stop::Inconsistent)
        })?;
        let Some(base) = mapped.then_some(mapper).and_then(Mapper::finish) else {
            return Ok(Holds::empty());
        };
        mapping
            .segments
            .as_mut_slice()
            .iter_mut()
            .for_each(|it| it.addr.0 += base);
        Ok(rules.in_place(terms) | Holds::IOMMU_ENTRIES)
    }

    fn load_run(
        &self,
        mapping: &mut Mapping,
        piece: Piece,
        start: PhysAddr,
        terms: Terms,
    ) -> Option<Holds> {
        let (rules, len) = (mapping.rules(), piece.len);
        let lead = start.0 & rules.limits.page_mask();
        let is_plain = lead & rules.limits.alignment_mask == 0
            && len <= rules.limits.room_at(lead).min(isize::MAX as usize)
            && !piece.shares_a_line(rules.guarded_line(terms));
        if !is_plain
            || self
                .iommu
                .resident(Run::new(start, len)?, terms.direction())
                .is_some()
        {
            return None;
        }
        let mapped = self
            .begin(mapping, lead + len as u64, terms)
            .and_then(|mut mapper| {
                mapper.add(lead, start, len)?;
                mapper.finish()
            });
        Some(mapped.map_or(Holds::empty(), |base| {
            let addr = BusAddr(base + lead);
            mapping.segments.set_only(Segment { addr, len });
            rules.in_place(terms) | Holds::IOMMU_ENTRIES
        }))
    }

    fn map_space(&self, mapping: &mut Mapping, space: Space, terms: Terms) -> Option<u64> {
        let (rules, size) = (
            mapping.rules(),
            space.extents().map(|it| it.len() as u64).sum(),
        );
        let (mut mapper, mut offset) = (self.begin(mapping, size, terms)?, 0);
        for extent in space.extents() {
            // SAFETY: the space is the load's own. The IOMMU shows the device whole pages, so the bytes
            // of the tag's earlier loads go too.
            unsafe {
                extent.memory().write_bytes(0, extent.len());
                if !rules.limits.coherent {
                    rules
                        .backend()
                        .engine()
                        .maintain(CacheOp::Clean, extent.run());
                }
            }
            mapper.add(offset, extent.run().start, extent.len())?;
            offset += extent.len() as u64;
        }
        mapper.finish()
    }

    fn unmap(&self, mapping: &mut Mapping) {
        let Some((range, mapped)) = mapping.addresses.take() else {
            return;
        };
        // SAFETY: the range is this load's own.
        match mapped == 0 || unsafe { self.iommu.unmap(BusAddr(range.start), mapped) }.is_ok() {
            true => self.addresses(mapping.rules()).give_back(range),
            false => _ = self.failed_unmaps.fetch_add(1, Relaxed),
        }
    }

    fn for_each_run(&self, mut address: BusAddr, mut len: usize, visit: &dyn Fn(Run)) {
        while len != 0 {
            let part = len.min(self.page_size - (address.0 as usize & (self.page_size - 1)));
            self.iommu
                .lookup(address)
                .and_then(|start| Run::new(start, part))
                .into_iter()
                .for_each(visit);
            (address, len) = (address.offset(part), len - part);
        }
    }

    fn failed_unmaps(&self) -> usize {
        self.failed_unmaps.load(Relaxed)
    }
}
