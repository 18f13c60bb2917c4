//! Kernel memory under everyday limits.
//!
//! These loops come to the segments and records that the [pass](super::pass) would, at a third of its
//! cost, or they give up and leave the load to it. They call nothing, so their state stays in registers.

use core::{marker::PhantomData, mem::MaybeUninit, ptr::NonNull};

use super::{
    Holds, Mapping, Rules, Terms,
    feed::{Feed, Piece},
    load::{self, Plan},
    mapping::{Copy, SETTLED_HABIT, Staging},
    plain::Plain,
    sync,
};
use crate::{BusAddr, PhysAddr, Segment, port::Platform};

/// No segment ends here.
const NOWHERE: BusAddr = BusAddr::MAX;

#[inline(always)]
pub(super) fn load(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    // Trying a way that does not suit the load costs a third as much as the load.
    match (mapping.habit, mapping.staging()) {
        (SETTLED_HABIT.., _) => keep_packet(platform, mapping, pieces, terms),
        (habit, Some(staging)) if habit <= -SETTLED_HABIT => {
            bounce_packet(platform, mapping, pieces, terms, staging)
        }
        _ => load_any_pieces(platform, mapping, pieces, terms),
    }
}

/// For short pieces that all stay where they are.
#[inline(never)]
fn keep_packet(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    let rules = mapping.rules();
    let mut segments = Filler::new(mapping.segments.slots());
    if rules.guarded_line(terms) != 0
        || keep_short_pieces(platform, rules, &mut segments, pieces).is_none()
    {
        return load_any_pieces(platform, mapping, pieces, terms);
    }
    let count = segments.len();
    // SAFETY: so many have been written.
    unsafe { mapping.segments.set_len(count) };
    sync::complete(platform, mapping, rules.in_place(terms), terms)
}

/// For short pieces that are all out of reach, and fit the map's lease.
#[inline(never)]
fn bounce_packet(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
    staging: &Staging,
) -> Holds {
    let (rules, slots) = (mapping.rules(), mapping.segments.slots());
    // SAFETY: no load uses the room.
    let room = unsafe { &mut *staging.own_copies.as_ptr() };
    let planned = (slots
        .get_mut(..pieces.len())
        .zip(room.get_mut(..pieces.len())))
    .and_then(|(slots, room)| {
        bounce_short_pieces(
            platform,
            rules,
            staging.block.get().address,
            slots,
            room,
            pieces,
        )
    });
    let Some((len, _)) = planned.filter(|&(_, size)| staging.renew_lease(size)) else {
        return load_any_pieces(platform, mapping, pieces, terms);
    };
    // SAFETY: there is a segment for each piece.
    unsafe { mapping.segments.set_len(pieces.len()) };
    staging.copies.set(NonNull::slice_from_raw_parts(
        staging.own_copies.cast(),
        pieces.len(),
    ));
    staging.bounced.add(len as u64);
    sync::complete(platform, mapping, rules.bounced(), terms)
}

/// For a disk's request, which is whole pages.
#[inline(never)]
pub(super) fn load_long(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    let (rules, mut end) = (mapping.rules(), NOWHERE);
    let mut segments = Filler::new(mapping.segments.slots());
    let is_pages = (piece.address | piece.len) & (platform.page_size() - 1) == 0
        && piece.len <= rules.longest_load;
    if !is_pages || keep_pages(platform, rules, &mut segments, &mut end, piece).len != 0 {
        return load_any_pieces(platform, mapping, &[piece], terms);
    }
    let count = segments.len();
    // SAFETY: so many have been written.
    unsafe { mapping.segments.set_len(count) };
    sync::complete(platform, mapping, rules.in_place(terms), terms)
}

#[inline(never)]
fn load_any_pieces(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    let (rules, staging) = (mapping.rules(), mapping.staging());
    let (room, base) = staging.map_or((NonNull::from(&[][..]), 0), |it| {
        (it.own_copies, it.block.get().address)
    });
    let mut scan = Scan {
        rules,
        segments: Filler::new(mapping.segments.slots()),
        // SAFETY: no load uses the room.
        copies: Filler::new(unsafe { &mut *room.as_ptr() }),
        end: NOWHERE,
        base: BusAddr(base),
        size: 0,
        bounced_bytes: 0,
        joins: Joins::NONE,
    };
    let Some(len) = scan.run(platform, pieces, rules.guarded_line(terms)) else {
        return load::load(platform, mapping, &mut Feed::List(pieces), terms);
    };
    let (count, copies) = (
        scan.segments.len(),
        NonNull::slice_from_raw_parts(room.cast(), scan.copies.len()),
    );
    let plan = Plan::at(
        base,
        scan.size,
        scan.bounced_bytes,
        scan.bounced_bytes == len,
        terms,
    );
    mapping.habit = match scan.bounced_bytes {
        0 => mapping.habit.clamp(0, SETTLED_HABIT - 1) + 1,
        bounced if bounced == len => mapping.habit.clamp(1 - SETTLED_HABIT, 0) - 1,
        _ => 0,
    };
    // SAFETY: so many have been written.
    unsafe { mapping.segments.set_len(count) };
    staging.into_iter().for_each(|it| it.copies.set(copies));
    let holds = match staging {
        _ if plan.size == 0 => rules.in_place(terms),
        Some(staging) if staging.renew_lease(plan.size) => {
            staging.bounced.add(plan.bounced_bytes as u64);
            rules.bounced()
        }
        _ => return load::carry_out(platform, mapping, &mut Feed::List(pieces), plan),
    };
    sync::complete(platform, mapping, holds, terms)
}

/// Fills a slice from the front. Invariant: `first <= next <= end`, all within it.
struct Filler<'a, T> {
    first: NonNull<T>,
    next: NonNull<T>,
    end: NonNull<T>,
    room: PhantomData<&'a mut [MaybeUninit<T>]>,
}

impl<'a, T> Filler<'a, T> {
    #[inline(always)]
    fn new(room: &'a mut [MaybeUninit<T>]) -> Self {
        let (len, first) = (room.len(), NonNull::from(room).cast());
        // SAFETY: that is the slice's end.
        let end = unsafe { first.add(len) };
        Self {
            first,
            next: first,
            end,
            room: PhantomData,
        }
    }

    #[inline(always)]
    fn push(&mut self, item: T) -> Option<()> {
        // SAFETY: there is room.
        (self.next != self.end).then(|| unsafe {
            self.next.write(item);
            self.next = self.next.add(1);
        })
    }

    /// Pushes up to `most` items, while there are any and there is room.
    #[inline(always)]
    fn extend(&mut self, most: usize, mut item: impl FnMut() -> Option<T>) {
        // SAFETY: `stop` is within the room.
        unsafe {
            let stop = self.next.add(most.min(self.room()));
            while self.next != stop
                && let Some(item) = item()
            {
                self.next.write(item);
                self.next = self.next.add(1);
            }
        }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        // SAFETY: the invariant.
        unsafe { self.next.offset_from_unsigned(self.first) }
    }

    #[inline(always)]
    fn room(&self) -> usize {
        // SAFETY: the invariant.
        unsafe { self.end.offset_from_unsigned(self.next) }
    }

    #[inline(always)]
    fn last(&mut self) -> Option<&mut T> {
        // SAFETY: it has been pushed.
        (self.next != self.first).then(|| unsafe { self.next.sub(1).as_mut() })
    }
}

#[inline(always)]
fn keep_short_pieces(
    platform: &impl Platform,
    rules: &Rules,
    segments: &mut Filler<'_, Segment>,
    pieces: &[Piece],
) -> Option<()> {
    let (plain, mut end, mut total) = (&rules.plain, NOWHERE, 0);
    for &(mut rest) in pieces {
        if rest.len.wrapping_sub(1) >= plain.longest_part {
            return None;
        }
        total += rest.len;
        loop {
            let run = rest
                .translate(platform)
                .filter(|it| it.start.0 & plain.page_bits == 0)?;
            let (addr, room) = (
                plain.address(run.start),
                run.len.get().min(rest.rest_of_page(platform)),
            );
            (addr != end).then_some(())?;
            if rest.len <= room {
                segments.push(Segment {
                    addr,
                    len: rest.len,
                })?;
                end = addr.offset(rest.len);
                break;
            }
            segments.push(Segment { addr, len: room })?;
            (rest, end) = (rest.skip(room), addr.offset(room));
        }
    }
    (total <= rules.longest_load).then_some(())
}

/// Gives each piece a segment and a record, in a block at `base`. Returns their length and the block's.
#[inline(always)]
fn bounce_short_pieces(
    platform: &impl Platform,
    rules: &Rules,
    base: u64,
    slots: &mut [MaybeUninit<Segment>],
    room: &mut [MaybeUninit<Copy>],
    pieces: &[Piece],
) -> Option<(usize, usize)> {
    let (plain, alignment_mask) = (&rules.plain, rules.limits.alignment_mask as usize);
    let (mut total, mut size, mut joins) = (0, 0, Joins::NONE);
    for ((&piece, slot), copy) in pieces.iter().zip(slots).zip(room) {
        if piece.len.wrapping_sub(1) >= plain.longest_packed
            || joins == Joins::ANY
            || joins.0 == piece.address
        {
            return None;
        }
        let mut rest = piece;
        loop {
            let run = rest
                .translate(platform)
                .filter(|it| it.start.0 > plain.nothing_above)?;
            if rest.len <= run.len.get() {
                break;
            }
            rest = rest.skip(run.len.get());
        }
        size = (size + alignment_mask) & !alignment_mask;
        slot.write(Segment {
            addr: BusAddr(base).offset(size),
            len: piece.len,
        });
        copy.write(Copy {
            original: piece.address,
            load_offset: total,
            block_offset: size as u32,
            len: piece.len as u32,
        });
        (total, size) = (total + piece.len, size + piece.len);
        joins = Joins::after(piece.address.wrapping_add(piece.len), platform.page_size());
    }
    (total <= rules.longest_load && (size - 1) as u64 <= rules.limits.boundary_mask)
        .then_some((total, size))
}

/// Adds a segment for each whole page at the start of `rest`, up to one that is out of reach or follows
/// the last segment, which ends at `end`. Returns what is left.
#[inline(always)]
fn keep_pages(
    platform: &impl Platform,
    rules: &Rules,
    segments: &mut Filler<'_, Segment>,
    end: &mut BusAddr,
    rest: Piece,
) -> Piece {
    let (plain, len) = (&rules.plain, platform.page_size());
    // The mask tells the platform's inlined code that there is no offset.
    let mut address = rest.address & !(len - 1);
    if address != rest.address || plain.longest_part != len {
        return rest;
    }
    // A page before the end of the last segment.
    let mut last = end
        .0
        .wrapping_sub(plain.bus_offset)
        .wrapping_sub(len as u64);
    segments.extend(rest.len >> len.trailing_zeros(), || {
        let run = Piece { address, len }.translate(platform)?;
        let start = run.start.0;
        if run.len.get() != len
            || start & plain.page_bits != 0
            || start == last.wrapping_add(len as u64)
        {
            return None;
        }
        (address, last) = (address.wrapping_add(len), start);
        let addr = plain.address(run.start);
        Some(Segment { addr, len })
    });
    *end = plain.address(PhysAddr(last)).offset(len);
    rest.skip(address.wrapping_sub(rest.address))
}

/// Skips the pages that must be bounced at the start of `rest`, which is empty or starts a page.
#[inline(always)]
fn past_unreachable(
    platform: &impl Platform,
    plain: &Plain,
    rest: Piece,
    line_mask: usize,
) -> Option<Piece> {
    let (len, nothing_above) = (platform.page_size(), plain.nothing_above);
    let is_unreachable = |it: Piece| {
        // The mask tells the platform's inlined code that there is no offset.
        let run = Piece {
            address: it.address & !(len - 1),
            ..it
        }
        .translate(platform);
        run.filter(|run| run.len.get() >= it.len.min(len))
            .map(|run| run.start.0 > nothing_above)
    };
    let end = rest.address.wrapping_add(rest.len);
    let (mut address, last) = (
        rest.address,
        rest.address
            .wrapping_add(rest.len.saturating_sub(1) & !(len - 1)),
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
    let is_last_too = rest.len != 0 && (is_unreachable(rest)? || rest.len & line_mask != 0);
    Some(if is_last_too {
        rest.skip(rest.len)
    } else {
        rest
    })
}

/// Plans for the block of the map's last load, so that if it still has that, no segment has to move.
struct Scan<'a> {
    rules: &'a Rules,
    segments: Filler<'a, Segment>,
    copies: Filler<'a, Copy>,
    /// Where the last segment ends, if it is in place.
    end: BusAddr,
    base: BusAddr,
    size: usize,
    bounced_bytes: usize,
    /// Which bytes may join the last segment, if it is bounced.
    joins: Joins,
}

/// [`NONE`](Self::NONE), [`ANY`](Self::ANY), or the address of the only bytes that may.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Joins(usize);

impl Joins {
    const NONE: Self = Self(usize::MAX);
    const ANY: Self = Self(0);

    /// After bytes of a fragment that is shorter than a page, which end at `end`.
    #[inline(always)]
    fn after(end: usize, page_size: usize) -> Self {
        if end & (page_size - 1) == 0 {
            Self::ANY
        } else {
            Self(end)
        }
    }
}

impl Scan<'_> {
    /// Returns the length of the load.
    #[inline(always)]
    fn run(
        &mut self,
        platform: &impl Platform,
        pieces: &[Piece],
        line_mask: usize,
    ) -> Option<usize> {
        let (rules, page_size, mut end) = (self.rules, platform.page_size(), 0_usize);
        let (plain, alignment_mask) = (&rules.plain, rules.limits.alignment_mask as usize);
        for &piece in pieces {
            end = end
                .checked_add(piece.len)
                .filter(|&it| it <= rules.longest_scan)?;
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
                    self.keep(plain.segment(run.start, len, rest_of_page)?)?;
                    rest = rest.skip(len);
                    if rest.len >= page_size {
                        rest = keep_pages(platform, rules, &mut self.segments, &mut self.end, rest);
                    }
                    continue;
                }
                // Misaligned bytes stay if they carry on from the last segment, and cannot keep an offset.
                let is_odd = is_misaligned
                    && (plain.offset_bits != 0 || plain.address(run.start) == self.end);
                if is_odd || run.len.get() < part.len {
                    return None;
                }
                let later = past_unreachable(platform, plain, rest.skip(part.len), line_mask)?;
                let stretch = Piece {
                    len: rest.len - later.len,
                    ..rest
                };
                self.bounce(page_size, stretch, end - rest.len)?;
                rest = later;
                self.joins = if piece.len >= page_size {
                    Joins::ANY
                } else {
                    Joins::after(rest.address, page_size)
                };
            }
        }
        // Only the pass moves bytes to keep them from a boundary.
        let last = self.size.saturating_sub(1) as u64;
        (last <= rules.limits.boundary_mask || rules.is_page_list).then_some(end)
    }

    #[inline(always)]
    fn keep(&mut self, next: Segment) -> Option<()> {
        let (rules, limits) = (self.rules, &self.rules.limits);
        self.joins = Joins::NONE;
        if core::mem::replace(&mut self.end, next.addr.offset(next.len)) == next.addr {
            let last = self.segments.last()?;
            if next.len <= rules.plain.longest - last.len
                && rules.plain.spans(last.addr, last.len + next.len)
            {
                last.len += next.len;
                return Some(());
            }
            let is_full =
                last.len == limits.max_segment_size || next.addr.0 & limits.boundary_mask == 0;
            (is_full && next.addr.0 & rules.cut_mask == 0).then_some(())?;
        }
        self.segments.push(next)
    }

    /// Adds bytes that are at `load_offset` in the load.
    #[inline(always)]
    fn bounce(&mut self, page_size: usize, bytes: Piece, load_offset: usize) -> Option<()> {
        let (rules, plain) = (self.rules, &self.rules.plain);
        let may_join = self.joins == Joins::ANY
            || (self.joins.0 == bytes.address && self.joins != Joins::NONE);
        let mut left = bytes.len;
        if may_join && (bytes.address ^ self.size) & plain.offset_bits == 0 {
            let last = self.segments.last()?;
            let room = rules.limits.room_at(last.addr.0.wrapping_sub(self.base.0)) - last.len;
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
            let mut addr = self.base.offset(self.size);
            if rules.is_page_list {
                let lead = self.size & (page_size - 1);
                if let edges @ 1.. = (lead + left - 1) >> page_size.trailing_zeros() {
                    let len = page_size - lead;
                    self.segments.push(Segment { addr, len })?;
                    (addr, left) = (addr.offset(len), lead + left - edges * page_size);
                    // If these run out of room, so does the last.
                    self.segments.extend(edges - 1, || {
                        let (next, len) = (addr.offset(page_size), page_size);
                        let addr = core::mem::replace(&mut addr, next);
                        Some(Segment { addr, len })
                    });
                }
            }
            (left <= plain.longest_bounced).then_some(())?;
            self.segments.push(Segment { addr, len: left })?;
        }
        self.copies.push(Copy {
            original: bytes.address,
            load_offset,
            block_offset: self.size as u32,
            len: bytes.len as u32,
        })?;
        (self.size, self.bounced_bytes, self.end) = (
            self.size + bytes.len,
            self.bounced_bytes + bytes.len,
            NOWHERE,
        );
        Some(())
    }
}
