//! The start of every load: runs that are legal segments as they stand.
//!
//! Most loads end here. The [pass](super::pass) takes any other up at the byte where this stops. A lone
//! piece that is one run has a way of its own, because setting up the loops would cost it half as much
//! again; a property test holds the two ways to the same answers.

use core::{mem::MaybeUninit, ptr::NonNull, slice};

use super::{
    Cause, Decision, Holds, Mapping, Rules, Terms,
    feed::{Feed, Piece},
    load::{self, Plan},
    mapping::Copy,
    packer::cause_of_limit,
    sync,
};
use crate::{
    BusAddr, PhysAddr, Segment,
    limits::{Limits, Reach},
    port::{Platform, Usable},
};

/// No plain segment has this bit, so its end cannot wrap.
const TOP_BIT: u64 = 1 << 63;

/// A tag's limits, in the form that is quickest to check. They imply the real ones.
pub(super) struct Plain {
    /// The longest lone piece, if loading it takes no more than a segment; otherwise 0.
    longest_alone: usize,
    longest: usize,
    bus_offset: u64,
    /// The highest physical address at which a segment may start.
    highest: u64,
    /// The bits that are clear at the start of a segment.
    start_bits: u64,
    /// The bits that are the same all through a segment, so that it meets no boundary or window.
    fixed_bits: u64,
    /// Whether a whole page is a segment, if it starts as one.
    takes_pages: bool,
    /// Nothing above this physical address is in reach.
    pub(super) nothing_above: u64,
    /// The address bits within a cache line, if the device does not snoop.
    pub(super) unsnooped_line: usize,
    /// The bits of its address that a bounced piece keeps.
    kept_bits: u64,
}

/// How far a load has come.
#[derive(Clone, Copy, Default)]
pub(super) struct Start {
    pub(super) segments: usize,
    /// The pieces that are done, and their bytes.
    pub(super) pieces: usize,
    pub(super) offset: usize,
    /// The bytes of the next piece that are done.
    pub(super) done: usize,
}

impl Plain {
    pub(super) fn new(limits: &Limits, reach: &Reach, is_translated: bool) -> Self {
        let longest = limits
            .room_at(0)
            .min(limits.max_size)
            .min(isize::MAX as usize);
        let longest = if is_translated { 0 } else { longest };
        let reaches_any = reach.offset <= 0 || reach.up_to >= reach.offset as u64;
        let fixed_bits = !limits.boundary_mask | u64::MAX << reach.up_to.trailing_ones().min(63);
        Self {
            longest_alone: if limits.coherent { longest } else { 0 },
            longest,
            bus_offset: reach.offset as u64,
            highest: reach.highest().0,
            start_bits: if reaches_any {
                limits.alignment_mask | TOP_BIT
            } else {
                u64::MAX
            },
            fixed_bits,
            takes_pages: reaches_any
                && longest >= limits.page_size
                && limits.alignment_mask <= limits.page_mask()
                && fixed_bits & limits.page_mask() == 0,
            nothing_above: match reach.nothing_above {
                u64::MAX => u64::MAX,
                last => reach.physical_limit(last).0,
            },
            unsnooped_line: if limits.coherent {
                0
            } else {
                limits.cache_line - 1
            },
            kept_bits: match limits.prefers_page_offsets() {
                true => limits.page_mask() & !limits.alignment_mask,
                false => 0,
            },
        }
    }

    /// `len` is from 1 to `longest`.
    #[inline(always)]
    fn segment(&self, start: PhysAddr, len: usize) -> Option<Segment> {
        let addr = BusAddr(start.0.wrapping_add(self.bus_offset));
        let legal =
            start.0 <= self.highest && addr.0 & self.start_bits == 0 && self.spans(addr, len);
        legal.then_some(Segment { addr, len })
    }

    #[inline(always)]
    fn spans(&self, addr: BusAddr, len: usize) -> bool {
        (addr.0 ^ addr.offset(len - 1).0) & self.fixed_bits == 0
    }
}

/// Where the piece starts, if it is one run of from 1 to `longest` bytes.
#[inline(always)]
fn one_run(platform: &impl Platform, piece: Piece, longest: usize) -> Option<PhysAddr> {
    let run = (piece.len.wrapping_sub(1) < longest).then(|| piece.translate(platform))??;
    (piece.len <= run.len.get()).then_some(run.start)
}

/// This much needs no stack frame, so the rest is kept out of line.
#[inline(always)]
pub(super) fn load_one(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    let plain = &mapping.rules().plain;
    let start = one_run(platform, piece, plain.longest_alone);
    let Some(segment) = start.and_then(|start| plain.segment(start, piece.len)) else {
        return cache_or_bounce_one(platform, mapping, piece, terms);
    };
    mapping.segments.set_only(segment);
    if terms.contains(Terms::SYNC) {
        platform.barrier();
    }
    Holds::SEGMENTS
}

#[inline(never)]
fn cache_or_bounce_one(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    let (rules, len) = (mapping.rules(), piece.len);
    let (plain, limits) = (&rules.plain, &rules.limits);
    let Some(start) = one_run(platform, piece, plain.longest) else {
        return load_alone(platform, mapping, piece, terms);
    };
    let shares_a_line = || (piece.address | len) & rules.guarded_line(terms) != 0;
    if start.0 <= plain.nothing_above && !shares_a_line() {
        if let Some(segment) = plain.segment(start, len) {
            mapping.segments.set_only(segment);
            return sync::complete(platform, mapping, rules.in_place(terms), terms);
        }
        if start.0 & limits.page_mask() & limits.alignment_mask == 0 {
            return load_alone(platform, mapping, piece, terms);
        }
    }
    // A fragment's part of a page is bounced whole, and here that is all of it.
    let within_a_page = (piece.address & (platform.page_size() - 1)) + len <= platform.page_size();
    let lead = (piece.address as u64 & plain.kept_bits) as usize;
    let fits = within_a_page && (lead == 0 || plain.spans(BusAddr(lead as u64), len));
    let Some(staging) = mapping.staging().filter(|_| fits) else {
        return load_alone(platform, mapping, piece, terms);
    };
    rules.report(|| {
        let excluded = rules
            .reach
            .judge(start.0.wrapping_add(plain.bus_offset))
            .excluded_by;
        let cause = excluded.map_or(Cause::Alignment, Cause::Window);
        let cause = if shares_a_line() {
            Cause::CacheLine
        } else {
            cause
        };
        Decision::Bounce {
            offset: 0,
            len,
            cause,
        }
    });
    let (first, copy) = (
        staging.own_copies.cast::<Copy>(),
        Copy {
            original: piece.address,
            load_offset: 0,
            block_offset: lead as u32,
            len: len as u32,
        },
    );
    // SAFETY: there is room for one at least, and no load uses it.
    unsafe { first.write(copy) };
    staging.copies.set(NonNull::slice_from_raw_parts(first, 1));
    staging.bounced_bytes.set(len);
    if !staging.renew_lease(lead + len) {
        let addr = BusAddr(lead as u64);
        mapping.segments.set_only(Segment { addr, len });
        let plan = Plan::of_one(lead + len, terms);
        return load::carry_out(platform, mapping, &mut Feed::One(piece), plan);
    }
    let block = staging.block.get();
    let addr = BusAddr(block.address).offset(lead);
    mapping.segments.set_only(Segment { addr, len });
    sync::complete_one(platform, mapping, block.memory, copy, terms)
}

#[inline(never)]
fn load_alone(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    load_list(platform, mapping, slice::from_ref(&piece), terms)
}

#[inline(never)]
pub(super) fn load_list(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    let rules = mapping.rules();
    let line_mask = rules.guarded_line(terms);
    let shares_a_line = |it: &Piece| (it.address | it.len) & line_mask != 0;
    let mut start = Start::default();
    if line_mask == 0 || !pieces.iter().any(shares_a_line) {
        let outcome = keep_in_place(platform, rules, mapping.segments.slots(), pieces);
        // SAFETY: it has filled so many.
        unsafe {
            mapping
                .segments
                .set_len(outcome.unwrap_or_else(|it| it.segments))
        };
        if rules.listens {
            report_cuts(rules, mapping.segments());
        }
        match outcome {
            Ok(_) => return sync::complete(platform, mapping, rules.in_place(terms), terms),
            Err(stopped) => start = stopped,
        }
    }
    load::load(platform, mapping, &mut Feed::List(pieces), terms, start)
}

/// Fills `slots` for as long as each run is plainly a segment, or the rest of one. Returns their number.
#[inline(always)]
fn keep_in_place(
    platform: &impl Platform,
    rules: &Rules,
    slots: &mut [MaybeUninit<Segment>],
    pieces: &[Piece],
) -> Result<usize, Start> {
    let (plain, max_size) = (&rules.plain, rules.longest_load);
    let (mut count, mut end, mut room) = (0, BusAddr::MAX, max_size);
    for (index, &piece) in pieces.iter().enumerate() {
        let (mut rest, before) = (piece, room);
        let stop = |segments, rest: Piece| Start {
            segments,
            pieces: index,
            offset: max_size - before,
            done: piece.len - rest.len,
        };
        room = room
            .checked_sub(piece.len)
            .ok_or_else(|| stop(count, rest))?;
        while rest.len != 0 {
            let run = rest.translate(platform).ok_or_else(|| stop(count, rest))?;
            let len = run.len.get().min(rest.len);
            let segment = (len <= plain.longest).then(|| plain.segment(run.start, len));
            let segment = segment.flatten().ok_or_else(|| stop(count, rest))?;
            let joined = match segment.addr == end {
                // SAFETY: `end` is that of a segment, which is the last that was written.
                true => join(
                    rules,
                    unsafe { slots.get_unchecked_mut(count - 1).assume_init_mut() },
                    len,
                ),
                false => Some(false),
            };
            if !joined.ok_or_else(|| stop(count, rest))? {
                slots
                    .get_mut(count)
                    .ok_or_else(|| stop(count, rest))?
                    .write(segment);
                count += 1;
            }
            (rest, end) = (rest.skip(len), segment.addr.offset(len));
            if rest.len >= platform.page_size() && plain.takes_pages {
                let pages;
                (pages, end) = keep_pages(platform, plain, &mut slots[count..], rest, end);
                (rest, count) = (rest.skip(pages * platform.page_size()), count + pages);
            }
        }
    }
    Ok(count)
}

/// Adds the next `len` bytes to `last` if they all fit. `None` if only some do.
#[inline(always)]
fn join(rules: &Rules, last: &mut Segment, len: usize) -> Option<bool> {
    let room = rules.limits.room_at(last.addr.0) - last.len;
    if len <= room {
        last.len += len;
        return Some(true);
    }
    (room == 0 && last.addr.offset(last.len).0 & rules.limits.cut_mask() == 0).then_some(false)
}

/// Fills `slots` with a whole page each, up to one that is out of reach or has a neighbour. Returns how
/// many, and where the last segment ends.
#[inline(never)]
fn keep_pages(
    platform: &impl Platform,
    plain: &Plain,
    slots: &mut [MaybeUninit<Segment>],
    rest: Piece,
    mut end: BusAddr,
) -> (usize, BusAddr) {
    let len = platform.page_size();
    // The mask tells the platform's inlined code that there is no offset.
    let mut address = rest.address & !(len - 1);
    let most = if address == rest.address {
        slots.len().min(rest.len / len)
    } else {
        0
    };
    // One comparison keeps out what is too high, and what a negative offset leaves below the bus.
    let lowest = (plain.bus_offset as i64).min(0).unsigned_abs();
    let range = plain.highest.min(TOP_BIT - 1).saturating_sub(lowest);
    let (first, mut free) = (plain.bus_offset.wrapping_add(lowest), &mut slots[..most]);
    while let [slot, later @ ..] = free {
        let run = Piece { address, len }
            .translate(platform)
            .filter(|run| run.len.get() == len);
        let Some(height) = run
            .map(|run| run.start.0.wrapping_sub(lowest))
            .filter(|&it| it < range)
        else {
            return (most - later.len() - 1, end);
        };
        let addr = BusAddr(first.wrapping_add(height));
        if addr == end {
            return (most - later.len() - 1, end);
        }
        slot.write(Segment { addr, len });
        (address, free, end) = (address.wrapping_add(len), later, addr.offset(len));
    }
    (most, end)
}

#[cold]
fn report_cuts(rules: &Rules, segments: &[Segment]) {
    let mut offset = 0;
    for (this, next) in segments.iter().zip(segments.iter().skip(1)) {
        offset += this.len;
        let cause = match this.addr.offset(this.len) == next.addr {
            true => cause_of_limit(rules, this.len),
            false => Cause::Gap,
        };
        rules.report(|| Decision::Cut { offset, cause });
    }
}
