//! Any list of kernel memory, under everyday limits.
//!
//! It comes to the segments and records that the [pass](super::pass) would, at a third of the cost, or
//! it gives up and leaves the load to that.

use core::ptr::NonNull;

use super::{
    Holds, Mapping, Terms,
    feed::{Feed, Piece},
    keeper::{self, Keeper, NOWHERE},
    load::{self, Plan},
    plain::{Plain, UNPLACED},
    staging::Copy,
};
use crate::{BusAddr, Segment, port::Platform, support::filler::Filler};

#[inline(never)]
pub(super) fn load(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    let (line_mask, feed) = (mapping.rules().guarded_line(terms), &mut Feed::List(pieces));
    let mut scan = Scan::new(mapping);
    match scan.run(platform, pieces, line_mask) {
        Some(len) => scan.finish(len).carry_out(platform, mapping, feed, terms),
        None => load::load(platform, mapping, feed, terms),
    }
}

/// What a scan has come to.
///
/// Invariant: the mapping that it scanned has so many segments, and so many of its own records.
pub(crate) struct Scanned {
    segments: usize,
    copies: usize,
    size: usize,
    bounced_bytes: usize,
    len: usize,
}

impl Scanned {
    /// For that same mapping.
    #[inline(always)]
    pub(super) fn carry_out(
        self,
        platform: &impl Platform,
        mapping: &mut Mapping,
        feed: &mut Feed<'_>,
        terms: Terms,
    ) -> Holds {
        mapping.habit.note(self.size != 0);
        let Some(staging) = mapping.staging().filter(|_| self.size != 0) else {
            // SAFETY: the invariant.
            return unsafe { keeper::complete(platform, mapping, self.segments, terms) };
        };
        // SAFETY: the invariant.
        unsafe { mapping.segments.set_len(self.segments) };
        staging.use_own_copies(self.copies);
        let plan = Plan::unplaced(self.size, self.bounced_bytes, self.len, terms);
        match staging.renew_lease(self.size) {
            true => plan.settle(platform, mapping, staging),
            false => load::carry_out(platform, mapping, feed, plan),
        }
    }
}

/// Skips the pages that must be bounced at the start of `rest`, which starts a page and is not empty.
#[inline(always)]
fn past_unreachable(
    platform: &impl Platform,
    plain: &Plain,
    rest: Piece,
    line_mask: usize,
) -> Option<Piece> {
    let (len, nothing_above) = (platform.page_size(), plain.nothing_above);
    let is_unreachable = |it: Piece| {
        let run = Piece {
            len: it.len,
            ..Piece::page(it.address, len)
        }
        .translate(platform);
        run.filter(|run| run.len.get() >= it.len.min(len))
            .map(|run| run.start.0 > nothing_above)
    };
    let end = rest.address.wrapping_add(rest.len);
    let (mut address, last) = (
        rest.address,
        rest.address.wrapping_add((rest.len - 1) & !(len - 1)),
    );
    while address != last && is_unreachable(Piece { address, len })? {
        address = address.wrapping_add(len);
    }
    let rest = Piece {
        address,
        len: end.wrapping_sub(address),
    };
    if address != last {
        return Some(rest);
    }
    let is_last_too = is_unreachable(rest)? || rest.len & line_mask != 0;
    Some(if is_last_too {
        rest.skip(rest.len)
    } else {
        rest
    })
}

/// Plans for a block at [`UNPLACED`].
pub(super) struct Scan<'a> {
    keeper: Keeper<'a>,
    copies: Filler<'a, Copy>,
    size: usize,
    bounced_bytes: usize,
    /// Which bytes may join the last segment, if it is bounced.
    joins: Joins,
}

/// [`NONE`](Self::NONE), [`ANY`](Self::ANY), or the address of the only bytes that may.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Joins(usize);

impl Joins {
    /// No allocation has the last byte of the address space.
    pub(super) const NONE: Self = Self(usize::MAX);
    const ANY: Self = Self(0);

    #[inline(always)]
    pub(super) fn admits(self, address: usize) -> bool {
        self == Self::ANY || self.0 == address
    }

    /// After bytes of a fragment that is shorter than a page, which end at `end`.
    #[inline(always)]
    pub(super) fn after(end: usize, page_size: usize) -> Self {
        if end & (page_size - 1) == 0 {
            Self::ANY
        } else {
            Self(end)
        }
    }
}

impl<'a> Scan<'a> {
    #[inline(always)]
    pub(super) fn new(mapping: &'a mut Mapping) -> Self {
        let room = (mapping.staging()).map_or(NonNull::from(&[][..]), |it| it.own_copies);
        Self {
            keeper: Keeper::new(mapping),
            // SAFETY: no load uses the room.
            copies: Filler::new(unsafe { &mut *room.as_ptr() }),
            size: 0,
            bounced_bytes: 0,
            joins: Joins::NONE,
        }
    }

    /// For a load of `len` bytes.
    #[inline(always)]
    pub(super) fn finish(self, len: usize) -> Scanned {
        Scanned {
            segments: self.keeper.segments.len(),
            copies: self.copies.len(),
            size: self.size,
            bounced_bytes: self.bounced_bytes,
            len,
        }
    }

    #[inline(always)]
    pub(super) fn keep(&mut self, segment: Segment) -> Option<()> {
        self.joins = Joins::NONE;
        self.keeper.keep(segment)
    }

    /// Returns the length of the load.
    #[inline(always)]
    fn run(
        &mut self,
        platform: &impl Platform,
        pieces: &[Piece],
        line_mask: usize,
    ) -> Option<usize> {
        let (rules, page_size, mut end) = (self.keeper.rules, platform.page_size(), 0_usize);
        let (plain, alignment_mask) = (&rules.plain, rules.limits.alignment_mask as usize);
        // A run is cut to this, if that leaves the next segment and its cache lines aligned.
        let longest = match plain.longest_in_a_page {
            len @ 1.. if len & (rules.cut_mask as usize | line_mask) == 0 => len,
            _ => usize::MAX,
        };
        for &piece in pieces {
            if piece.len > rules.longest_scan - end {
                return None;
            }
            end += piece.len;
            let mut rest = piece;
            while rest.len != 0 {
                let (run, rest_of_page) = (rest.translate(platform)?, rest.rest_of_page(platform));
                let part = Piece {
                    len: rest.len.min(rest_of_page),
                    ..rest
                };
                let is_misaligned = rest.address & alignment_mask & (page_size - 1) != 0;
                if run.start.0 <= plain.nothing_above
                    && !is_misaligned
                    && !part.shares_a_line(line_mask)
                {
                    // The last page may have to be bounced for its cache line.
                    let len = run.len.get().min(if rest.shares_a_line(line_mask) {
                        part.len
                    } else {
                        rest.len
                    });
                    let len = len.min(longest);
                    self.keep(plain.segment(run.start, len, rest_of_page)?)?;
                    rest = rest.skip(len);
                    if rest.len >= page_size && rest.address & (page_size - 1) == 0 {
                        rest = self.keeper.keep_pages(platform, rest);
                    }
                    continue;
                }
                // Misaligned bytes stay if they carry on from the last segment, and cannot keep an offset.
                let is_odd = is_misaligned
                    && (plain.offset_bits != 0 || plain.address(run.start) == self.keeper.end);
                if is_odd || run.len.get() < part.len {
                    return None;
                }
                let later = match rest.skip(part.len) {
                    later if later.len == 0 => later,
                    later => past_unreachable(platform, plain, later, line_mask)?,
                };
                let stretch = Piece {
                    len: rest.len - later.len,
                    ..rest
                };
                let joins = match piece.len >= page_size {
                    true => Joins::ANY,
                    false => Joins::after(later.address, page_size),
                };
                self.bounce(page_size, stretch, end - rest.len, joins)?;
                rest = later;
            }
        }
        Some(end)
    }

    /// Adds bytes that are at `load_offset` in the load. `joins` is for those that come next.
    #[inline(always)]
    pub(super) fn bounce(
        &mut self,
        page_size: usize,
        bytes: Piece,
        load_offset: usize,
        joins: Joins,
    ) -> Option<()> {
        let (rules, plain) = (self.keeper.rules, &self.keeper.rules.plain);
        let mut left = bytes.len;
        if self.joins.admits(bytes.address) && (bytes.address ^ self.size) & plain.offset_bits == 0
        {
            let last = self.keeper.segments.last()?;
            let room = rules.limits.room_at(last.addr.0 ^ UNPLACED.0) - last.len;
            if bytes.len <= room {
                (last.len, left) = (last.len + bytes.len, 0);
            } else if room >= page_size - (bytes.address & (page_size - 1))
                || (room != 0 && plain.offset_bits != 0)
            {
                return None;
            }
        }
        if left != 0 {
            let alignment_mask = rules.limits.alignment_mask as usize;
            self.size = (self.size + alignment_mask) & !alignment_mask;
            self.size += bytes.address.wrapping_sub(self.size) & plain.offset_bits;
            let mut addr = UNPLACED.offset(self.size);
            if left > rules.limits.room_at(self.size as u64) {
                (addr, left) = self.cut_at_pages(page_size, bytes, addr)?;
            }
            (plain.longest_bounced != 0).then_some(())?;
            self.keeper.segments.push(Segment { addr, len: left })?;
        }
        self.copies.push(Copy {
            original: bytes.address,
            load_offset,
            block_offset: self.size as u32,
            len: bytes.len as u32,
        })?;
        (self.size, self.bounced_bytes, self.keeper.end) = (
            self.size + bytes.len,
            self.bounced_bytes + bytes.len,
            NOWHERE,
        );
        self.joins = joins;
        Some(())
    }

    /// Adds all but the last segment for `bytes`, which go to `addr`, and returns that one's start and length.
    /// Only the pass moves bytes to keep them from a boundary, or cuts inside a page.
    #[inline(always)]
    fn cut_at_pages(
        &mut self,
        page_size: usize,
        bytes: Piece,
        mut addr: BusAddr,
    ) -> Option<(BusAddr, usize)> {
        let (rules, lead, mut left) = (self.keeper.rules, self.size & (page_size - 1), bytes.len);
        if rules.is_page_list {
            let (edges, len) = (
                (lead + left - 1) >> page_size.trailing_zeros(),
                page_size - lead,
            );
            self.keeper.segments.push(Segment { addr, len })?;
            addr = addr.offset(len);
            // If these run out of room, so does the last.
            self.keeper.segments.extend(edges - 1, || {
                let (next, len) = (addr.offset(page_size), page_size);
                let addr = core::mem::replace(&mut addr, next);
                Some(Segment { addr, len })
            });
            return Some((addr, lead + left - edges * page_size));
        }
        (rules.cuts_at_pages && (lead | bytes.address) & (page_size - 1) == 0).then_some(())?;
        while let room = rules.limits.room_at(addr.0 ^ UNPLACED.0)
            && left > room
        {
            let len = room & !(page_size - 1);
            self.keeper.segments.push(Segment { addr, len })?;
            (addr, left) = (addr.offset(len), left - len);
        }
        Some((addr, left))
    }
}
