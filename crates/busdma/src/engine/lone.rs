//! A source of one piece that is one run: a packet in its buffer, or a page.
//!
//! It is one segment, in place or bounced whole. Setting up the loops of a [scan](super::scan) would
//! double the cost of such a load, so it has this way of its own. Every other step is a tail call, so
//! that the common one needs no stack frame.

use core::ptr::NonNull;

use super::{
    ALL, Handover, Holds, Mapping, Terms,
    copy::{self, Way},
    feed::{Feed, Piece},
    list,
    load::{self, Plan},
    plain::UNPLACED,
    staging::{Copy, Staging},
    sync,
};
use crate::{BusAddr, Error, PhysAddr, Segment, pool::Need, port::Platform};

#[inline(always)]
pub(super) fn load<const SYNC: bool>(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    let plain = &mapping.rules().plain;
    if piece.len.wrapping_sub(1) >= plain.longest_coherent && piece.len <= plain.longest {
        return load_otherwise(platform, mapping, piece, terms);
    }
    let Some(start) = one_run(platform, piece, plain.longest_coherent) else {
        return load_long(platform, mapping, piece, terms);
    };
    let is_quick = piece.len <= piece.rest_of_page(platform) && start.0 & plain.page_bits == 0;
    if !is_quick && !plain.allows(start, piece.len) {
        return bounce(platform, mapping, piece, terms, start);
    }
    let (addr, len) = (plain.address(start), piece.len);
    mapping.segments.set_only(Segment { addr, len });
    if SYNC {
        platform.barrier();
    }
    Holds::SEGMENTS
}

/// Where the piece starts, if it is one run of from 1 to `longest` bytes.
#[inline(always)]
fn one_run(platform: &impl Platform, piece: Piece, longest: usize) -> Option<PhysAddr> {
    let run = (piece.len.wrapping_sub(1) < longest).then(|| piece.translate(platform))??;
    (piece.len <= run.len.get()).then_some(run.start)
}

/// Behind a cache, or under limits that take more than one test.
#[inline(never)]
fn load_otherwise(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    match one_run(platform, piece, mapping.rules().plain.longest) {
        Some(start) => load_run::<false>(platform, mapping, piece, terms, start),
        None => load_long(platform, mapping, piece, terms),
    }
}

/// For one run at `start`, no longer than a segment. A caller that has a stack frame anyway asks for a
/// bounce `INLINE` too.
#[inline(always)]
pub(super) fn load_run<const INLINE: bool>(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
    start: PhysAddr,
) -> Holds {
    let rules = mapping.rules();
    let segment = (start.0 <= rules.plain.highest
        && !piece.shares_a_line(rules.guarded_line(terms)))
    .then(|| {
        rules
            .plain
            .segment(start, piece.len, piece.rest_of_page(platform))
    });
    let Some(segment) = segment.flatten() else {
        return match INLINE {
            true => bounce_inline(platform, mapping, piece, terms, start),
            false => bounce(platform, mapping, piece, terms, start),
        };
    };
    mapping.segments.set_only(segment);
    if rules.in_place(terms) == Holds::SEGMENTS {
        return sync::complete(platform, mapping, Holds::SEGMENTS, terms);
    }
    if terms.contains(Terms::SYNC) {
        sync::before(
            platform,
            mapping,
            sync::LONE_CACHED,
            Handover::of(terms),
            ALL,
        );
    }
    sync::LONE_CACHED
}

#[inline(always)]
pub(super) fn load_long(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    match mapping.rules().is_translated {
        true => translate(platform, mapping, piece, terms),
        false => list::load_long(platform, mapping, piece, terms),
    }
}

#[inline(never)]
fn translate(platform: &impl Platform, mapping: &mut Mapping, piece: Piece, terms: Terms) -> Holds {
    let rules = mapping.rules();
    let run = rules
        .backend()
        .translator
        .as_ref()
        .zip(one_run(platform, piece, rules.longest_load));
    match run.and_then(|(translator, start)| translator.load_run(mapping, piece, start, terms)) {
        Some(holds) if holds.is_empty() => holds,
        Some(holds) => sync::complete(platform, mapping, holds, terms),
        None => load::load(platform, mapping, &mut Feed::One(piece), terms),
    }
}

#[inline(never)]
fn bounce(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
    start: PhysAddr,
) -> Holds {
    bounce_inline(platform, mapping, piece, terms, start)
}

/// For a piece that is not plainly a segment at `start`. A part of a page is bounced whole.
#[inline(always)]
fn bounce_inline(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
    start: PhysAddr,
) -> Holds {
    let (rules, len) = (mapping.rules(), piece.len);
    let cannot_stay = || {
        start.0 > rules.plain.nothing_above
            || piece.address as u64 & rules.limits.alignment_mask & rules.limits.page_mask() != 0
            || piece.shares_a_line(rules.guarded_line(terms))
    };
    let lead = piece.address & rules.plain.kept_bits;
    let Some(staging) = mapping.staging() else {
        return list::load_long(platform, mapping, piece, terms);
    };
    if len > piece.rest_of_page(platform)
        || !cannot_stay()
        || (lead != 0 && !rules.plain.spans(BusAddr(lead as u64), len))
    {
        return list::load_long(platform, mapping, piece, terms);
    }
    let first = staging.own_copies.cast::<Copy>();
    // SAFETY: there is room for one record at least, and no load uses it.
    unsafe {
        first.write(Copy {
            original: piece.address,
            load_offset: 0,
            block_offset: lead as u32,
            len: len as u32,
        });
    }
    staging.copies.set(NonNull::slice_from_raw_parts(first, 1));
    if !staging.renew_lease(lead + len) {
        return ask_the_pool(platform, mapping, piece, terms, staging);
    }
    settle(platform, mapping, staging, piece, lead, terms)
}

/// Completes a load that has waited, in the space that it has been given.
#[inline(always)]
pub(super) fn resume(
    platform: &impl Platform,
    mapping: &mut Mapping,
    staging: &Staging,
    sync: Terms,
) -> Holds {
    // SAFETY: the load wrote its record before it joined the queue.
    let Copy {
        original: address,
        block_offset,
        len,
        ..
    } = unsafe { staging.own_copies.cast().read() };
    let piece = Piece {
        address,
        len: len as usize,
    };
    settle(
        platform,
        mapping,
        staging,
        piece,
        block_offset as usize,
        sync,
    )
}

/// Completes a load whose bytes start `lead` bytes into the map's block.
#[inline(always)]
fn settle(
    platform: &impl Platform,
    mapping: &mut Mapping,
    staging: &Staging,
    piece: Piece,
    lead: usize,
    terms: Terms,
) -> Holds {
    #[inline(never)]
    fn cached(platform: &impl Platform, mapping: &Mapping, terms: Terms) -> Holds {
        let holds = sync::LONE_COPY | Holds::CACHE_LINES;
        if terms.contains(Terms::SYNC) {
            sync::before(platform, mapping, holds, Handover::of(terms), ALL);
        }
        holds
    }
    let (rules, block, len) = (mapping.rules(), staging.block.get(), piece.len);
    let addr = BusAddr(block.address).offset(lead);
    mapping.segments.set_only(Segment { addr, len });
    staging.bounced.add(len as u64);
    if !rules.limits.coherent {
        return cached(platform, mapping, terms);
    }
    if terms.contains(Terms::SYNC) {
        if !terms.contains(Terms::FILL) {
            copy::transfer(Way::In, piece.address, block.memory.wrapping_add(lead), len);
        }
        platform.barrier();
    }
    sync::LONE_COPY
}

#[inline(always)]
fn ask_the_pool(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
    staging: &Staging,
) -> Holds {
    #[inline(never)]
    fn ask(platform: &impl Platform, mapping: &mut Mapping, piece: Piece, terms: Terms) -> Holds {
        let (lead, len) = (piece.address & mapping.rules().plain.kept_bits, piece.len);
        let plan = Plan::unplaced(lead + len, len, len, terms);
        load::carry_out(platform, mapping, &mut Feed::One(piece), plan)
    }
    let rules = mapping.rules();
    let (lead, len) = (piece.address & rules.plain.kept_bits, piece.len);
    let (addr, size) = (UNPLACED.offset(lead), lead + len);
    mapping.segments.set_only(Segment { addr, len });
    match load::must_wait(rules, size) {
        true if terms.contains(Terms::MAY_WAIT) => staging.defer(None, Need::whole(size)),
        true => {
            mapping.failure = Error::WouldWait { pages: 1 };
            Holds::empty()
        }
        false => ask(platform, mapping, piece, terms),
    }
}
