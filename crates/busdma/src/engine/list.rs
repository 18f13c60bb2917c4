//! The lists that rings send: a packet's short pieces, and a disk request's whole pages.
//!
//! Each loop here knows one shape and calls nothing, so its state stays in registers. It leaves any other
//! load to the [scan](super::scan), which would come to the same segments.

use super::{
    Holds, Mapping, Terms,
    feed::Piece,
    keeper::{self, Keeper, NOWHERE},
    scan::{self, Joins},
    staging::Copy,
    sync,
};
use crate::{BusAddr, Segment, port::Platform, support::filler::Filler};

#[inline(always)]
pub(super) fn load(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    match mapping.habit.bounces() {
        true => bounce_packet(platform, mapping, pieces, terms),
        false => keep_packet(platform, mapping, pieces, terms),
    }
}

/// For one piece of several runs.
#[inline(always)]
pub(super) fn load_long(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    match (piece.address | piece.len) & (platform.page_size() - 1) {
        0 if !mapping.habit.bounces() => keep_pages(platform, mapping, piece, terms),
        _ => load_as_list(platform, mapping, piece, terms),
    }
}

#[inline(never)]
fn load_as_list(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    match mapping.habit.bounces() || piece.len > mapping.rules().plain.longest_short {
        true => scan::load(platform, mapping, &[piece], terms),
        false => keep_packet(platform, mapping, &[piece], terms),
    }
}

#[inline(never)]
fn keep_pages(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
) -> Holds {
    let mut keeper = Keeper::new(mapping);
    if keeper.keep_pages(platform, piece).len != 0 {
        return scan::load(platform, mapping, &[piece], terms);
    }
    let count = keeper.segments.len();
    // SAFETY: so many have been written.
    unsafe { keeper::complete(platform, mapping, count, terms) }
}

#[inline(never)]
fn keep_packet(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    match keep_pieces(platform, mapping, pieces) {
        true => complete(platform, mapping, pieces, terms),
        false => scan::load(platform, mapping, pieces, terms),
    }
}

/// Gives the mapping its segments, if the pieces are short and all can stay where they are.
#[inline(always)]
pub(super) fn keep_pieces(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
) -> bool {
    let (rules, mut keeper) = (mapping.rules(), Keeper::new(mapping));
    let Some(total) = keeper.keep_short(platform, pieces) else {
        return false;
    };
    let count = keeper.segments.len();
    // SAFETY: so many have been written.
    unsafe { mapping.segments.set_len(count) };
    total <= rules.plain.longest_in_parts
}

/// After that. Behind a cache, a piece may yet have to be bounced for its lines.
#[inline(always)]
fn complete(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    match mapping.rules().limits.coherent {
        true => sync::complete(platform, mapping, Holds::SEGMENTS, terms),
        false => complete_behind_a_cache(platform, mapping, pieces, terms),
    }
}

#[inline(never)]
fn complete_behind_a_cache(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    let (rules, line_mask) = (mapping.rules(), mapping.rules().guarded_line(terms));
    match line_mask != 0 && pieces.iter().any(|it| it.shares_a_line(line_mask)) {
        true => scan::load(platform, mapping, pieces, terms),
        false => sync::complete(platform, mapping, rules.in_place(terms), terms),
    }
}

/// For short pieces. Each part of a page stays, or is bounced into a block that the map has on a lease.
#[inline(never)]
fn bounce_packet(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    // A lease of several pages seldom suits the next packet.
    let Some(staging) = mapping.staging().filter(|it| !it.had_pages()) else {
        return scan::load(platform, mapping, pieces, terms);
    };
    let (rules, mut keeper) = (mapping.rules(), Keeper::new(mapping));
    // SAFETY: no load uses the room.
    let mut copies = Filler::new(unsafe { &mut *staging.own_copies.as_ptr() });
    let block = BusAddr(staging.block.get().address);
    let planned = (rules.guarded_line(terms) == 0)
        .then(|| plan_packet(platform, &mut keeper, &mut copies, block, pieces));
    let count = keeper.segments.len();
    let bounced_bytes = match planned.flatten() {
        Some((0, _)) => {
            mapping.habit.note(false);
            // SAFETY: so many have been written.
            return unsafe { keeper::complete(platform, mapping, count, terms) };
        }
        Some((bytes, size)) if staging.renew_lease(size) => bytes,
        _ => return scan::load(platform, mapping, pieces, terms),
    };
    mapping.habit.note(true);
    // SAFETY: so many have been written.
    unsafe { mapping.segments.set_len(count) };
    staging.use_own_copies(copies.len());
    staging.bounced.add(bounced_bytes as u64);
    sync::complete(platform, mapping, rules.bounced(), terms)
}

/// Returns the bytes that are bounced, and the bytes of `block` that they take.
#[inline(always)]
fn plan_packet(
    platform: &impl Platform,
    keeper: &mut Keeper<'_>,
    copies: &mut Filler<'_, Copy>,
    block: BusAddr,
    pieces: &[Piece],
) -> Option<(usize, usize)> {
    let rules = keeper.rules;
    let (plain, alignment_mask) = (&rules.plain, rules.limits.alignment_mask as usize);
    let (mut total, mut bounced, mut size, mut joins) = (0, 0, 0, Joins::NONE);
    for &piece in pieces {
        (piece.len.wrapping_sub(1) < plain.longest_packed).then_some(())?;
        let mut rest = piece;
        loop {
            let (address, len) = (rest.address, rest.len.min(rest.rest_of_page(platform)));
            let start = rest.start_of(platform, len)?;
            let addr = plain.address(start);
            if start.0 & plain.page_bits == 0 {
                keeper.keep(Segment { addr, len })?;
                joins = Joins::NONE;
            } else {
                // Misaligned bytes stay if they carry on from the last segment.
                let is_misaligned = || address & alignment_mask != 0 && addr != keeper.end;
                (start.0 > plain.nothing_above || is_misaligned()).then_some(())?;
                if joins.admits(address) {
                    // Only the parts of one piece are sure to fit in a segment.
                    (address != piece.address).then_some(())?;
                    keeper.segments.last()?.len += len;
                    copies.last()?.len += len as u32;
                } else {
                    size = (size + alignment_mask) & !alignment_mask;
                    let addr = block.offset(size);
                    keeper.segments.push(Segment { addr, len })?;
                    copies.push(Copy {
                        original: address,
                        load_offset: total,
                        block_offset: size as u32,
                        len: len as u32,
                    })?;
                }
                (bounced, size, keeper.end) = (bounced + len, size + len, NOWHERE);
                joins = Joins::after(address.wrapping_add(len), platform.page_size());
            }
            (total, rest) = (total + len, rest.skip(len));
            if rest.len == 0 {
                break;
            }
        }
    }
    let spans_no_boundary = size.saturating_sub(1) as u64 <= rules.limits.boundary_mask;
    (total <= rules.longest_load && spans_no_boundary).then_some((bounced, size))
}
