//! Segments for bytes that plainly stay where they are.

use super::{
    Holds, Mapping, Rules, Terms,
    feed::{Feed, Piece, Spans},
    load,
    packer::Stop,
    sync,
};
use crate::{
    BusAddr, PhysAddr, Segment,
    port::Platform,
    support::{filler::Filler, rarely},
};

/// No segment ends here.
pub(super) const NOWHERE: BusAddr = BusAddr::MAX;

/// For a source that is no short list in the kernel's memory, such as bare pages.
#[inline(always)]
pub(super) fn load_any(
    platform: &impl Platform,
    mapping: &mut Mapping,
    feed: &mut Feed<'_>,
    terms: Terms,
) -> Holds {
    if let (Feed::Any(source), false) = (&mut *feed, terms.contains(Terms::BEHIND)) {
        let rules = mapping.rules();
        if !mapping.habit.bounces() && source.keep_bare(mapping, rules.guarded_line(terms)) {
            return sync::complete(platform, mapping, rules.in_place(terms), terms);
        }
        if let Some(scanned) = source.scan_bare(mapping, terms) {
            return scanned.carry_out(platform, mapping, feed, terms);
        }
    }
    keep_any(platform, mapping, feed, terms)
}

#[inline(never)]
fn keep_any(
    platform: &impl Platform,
    mapping: &mut Mapping,
    feed: &mut Feed<'_>,
    terms: Terms,
) -> Holds {
    let rules = mapping.rules();
    let mut keeper = Keeper::new(mapping);
    let line_mask = rules.guarded_line(terms);
    let keep = |spans: Spans<'_>| {
        keeper
            .keep_spans(platform, spans, line_mask)
            .ok_or(Stop::Inconsistent)
    };
    if terms.contains(Terms::BEHIND) || feed.walk(keep).is_err() {
        return load::load(platform, mapping, feed, terms);
    }
    let count = keeper.segments.len();
    // SAFETY: so many have been written.
    unsafe { complete(platform, mapping, count, terms) }
}

/// Ends a load that is all in place.
///
/// # Safety
///
/// The mapping's first `count` segments have been written.
#[inline(always)]
pub(super) unsafe fn complete(
    platform: &impl Platform,
    mapping: &mut Mapping,
    count: usize,
    terms: Terms,
) -> Holds {
    // SAFETY: the caller's promise.
    unsafe { mapping.segments.set_len(count) };
    sync::complete(platform, mapping, mapping.rules().in_place(terms), terms)
}

/// Writes a mapping's segments. Its methods return `None` where only the pass knows what to do.
pub(super) struct Keeper<'a> {
    pub(super) rules: &'a Rules,
    pub(super) segments: Filler<'a, Segment>,
    /// Where the last segment ends, if it is in place.
    pub(super) end: BusAddr,
}

impl<'a> Keeper<'a> {
    #[inline(always)]
    pub(super) fn new(mapping: &'a mut Mapping) -> Self {
        Self {
            rules: mapping.rules(),
            segments: Filler::new(mapping.segments.slots()),
            end: NOWHERE,
        }
    }

    /// Adds a plain segment, or joins it to the last.
    #[inline(always)]
    pub(super) fn keep(&mut self, next: Segment) -> Option<()> {
        self.keep_by(next, Filler::push)
    }

    #[inline(always)]
    fn keep_by(
        &mut self,
        next: Segment,
        push: impl FnOnce(&mut Filler<'a, Segment>, Segment) -> Option<()>,
    ) -> Option<()> {
        let (rules, limits) = (self.rules, &self.rules.limits);
        if self.end == next.addr {
            rarely();
            let last = self.segments.last()?;
            let len = last.len + next.len;
            if len <= rules.plain.longest && rules.plain.spans(last.addr, len) {
                (last.len, self.end) = (len, last.addr.offset(len));
                return Some(());
            }
            let is_full =
                last.len == limits.max_segment_size || next.addr.0 & limits.boundary_mask == 0;
            (is_full && next.addr.0 & rules.cut_mask == 0).then_some(())?;
        }
        push(&mut self.segments, next)?;
        self.end = next.addr.offset(next.len);
        Some(())
    }

    /// Adds pieces of a few pages at most, and returns their length. The caller sees to it that no part of a
    /// page is too long.
    #[inline(always)]
    pub(super) fn keep_short(
        &mut self,
        platform: &impl Platform,
        pieces: &[Piece],
    ) -> Option<usize> {
        // Invariant: there is room for a segment of each piece that is left.
        (pieces.len().wrapping_sub(1) < self.segments.room()).then_some(())?;
        let (mut left, mut total) = (pieces.iter(), 0_usize);
        while let Some(&(mut piece)) = left.next() {
            total = total.wrapping_add(piece.len);
            if piece.len.wrapping_sub(1) < piece.rest_of_page(platform) {
                let segment = self.part(platform, piece, piece.len)?;
                self.keep_by(segment, |list, it| {
                    // SAFETY: the invariant.
                    unsafe { list.push_unchecked(it) };
                    Some(())
                })?;
                continue;
            }
            rarely();
            (piece.len.wrapping_sub(1) < self.rules.plain.longest_short).then_some(())?;
            while piece.len != 0 {
                let len = piece.len.min(piece.rest_of_page(platform));
                self.keep(self.part(platform, piece, len)?)?;
                piece = piece.skip(len);
            }
            (left.len() <= self.segments.room()).then_some(())?;
        }
        Some(total)
    }

    /// The first `len` bytes of `rest`, which lie within a page, if they plainly stay.
    #[inline(always)]
    fn part(&self, platform: &impl Platform, rest: Piece, len: usize) -> Option<Segment> {
        let (plain, start) = (&self.rules.plain, rest.start_of(platform, len)?);
        let addr = plain.address(start);
        (start.0 & plain.page_bits == 0).then_some(Segment { addr, len })
    }

    /// Adds the whole pages at the start of `rest`, which starts one, for as long as they plainly stay.
    /// Returns what is left.
    #[inline(always)]
    pub(super) fn keep_pages(&mut self, platform: &impl Platform, mut rest: Piece) -> Piece {
        let (plain, len) = (&self.rules.plain, platform.page_size());
        if rest.len > plain.longest_in_pages {
            return rest;
        }
        let (page_bits, bus_offset) = (plain.page_bits, plain.bus_offset);
        let segment_at = |start: PhysAddr| {
            let addr = BusAddr(start.0.wrapping_add(bus_offset));
            (start.0 & page_bits == 0).then_some(Segment { addr, len })
        };
        if !self.rules.is_page_list {
            // A longer run is better taken whole.
            while rest.len >= len
                && let Some(run) = Piece::page(rest.address, len).translate(platform)
                && run.len.get() == len
                && segment_at(run.start).and_then(|it| self.keep(it)).is_some()
            {
                rest = rest.skip(len);
            }
            return rest;
        }
        // No page joins the last, so nothing looks at where that ends.
        let (before, mut address) = (self.segments.len(), rest.address);
        self.segments.extend(rest.len >> len.trailing_zeros(), || {
            let next = address.wrapping_add(len);
            let page = Piece::page(core::mem::replace(&mut address, next), len);
            segment_at(page.start_of(platform, len)?)
        });
        let count = self.segments.len() - before;
        if let Some(last) = self.segments.last().filter(|_| count != 0) {
            self.end = last.addr.offset(len);
        }
        rest.skip(count * len)
    }

    #[inline(never)]
    fn keep_spans(
        &mut self,
        platform: &impl Platform,
        spans: Spans<'_>,
        line_mask: usize,
    ) -> Option<()> {
        let (rules, page_size, mut left) =
            (self.rules, platform.page_size(), self.rules.longest_scan);
        for span in spans {
            left = left
                .checked_sub(span.len)
                .filter(|_| !span.shares_a_line(line_mask))?;
            let mut at = 0;
            while at < span.len {
                let (start, len) = span.run_at(platform, at).ok()?;
                let rest_of_page = page_size - (start.0 as usize & (page_size - 1));
                self.keep(rules.plain.segment(start, len, rest_of_page)?)?;
                at += len;
            }
        }
        Some(())
    }
}
