//! The way in for a caller that knows the platform's type, and whose loads do no sync.
//!
//! A platform that is itself a table of functions makes every step save its registers, and this leaves one
//! step where there were two or three. Each function has the terms of [`Engine`](super::Engine).

use core::{ops::Range, ptr::NonNull};

use super::{
    Handover, Holds, Mapping, Piece, Terms, list, lone,
    sync::{self, LONE_CACHED, LONE_COPY},
};
use crate::{PhysAddr, Segment, port::Platform};

/// Whether `len` bytes may be one segment in place, on a coherent bus.
#[inline(always)]
pub(crate) fn may_keep(mapping: &Mapping, len: usize) -> bool {
    len.wrapping_sub(1) < mapping.rules().plain.longest_coherent
}

/// After that, loads `len` contiguous bytes at `start`, if they plainly are.
#[inline(always)]
pub(crate) fn keep(mapping: &mut Mapping, start: PhysAddr, len: usize) -> Option<NonNull<Segment>> {
    let plain = &mapping.rules().plain;
    let addr = plain.address(start);
    (start.0 & plain.page_bits == 0 && plain.spans(addr, len))
        .then(|| mapping.segments.set_only(Segment { addr, len }))
}

/// Whether a list is likely to need nothing but its segments.
#[inline(always)]
pub(crate) fn may_keep_list(mapping: &Mapping) -> bool {
    mapping.rules().limits.coherent && !mapping.habit.bounces()
}

/// After that, loads the pieces if they are short and plainly stay.
#[inline(always)]
pub(crate) fn keep_list(platform: &impl Platform, mapping: &mut Mapping, pieces: &[Piece]) -> bool {
    list::keep_pieces(platform, mapping, pieces)
}

/// Whether `len` bytes may be one segment.
#[inline(always)]
pub(crate) fn may_be_lone(mapping: &Mapping, len: usize) -> bool {
    len.wrapping_sub(1) < mapping.rules().plain.longest
}

/// `start` is where the piece lies, if it may be lone and is one run.
#[inline(always)]
pub(crate) fn load_one(
    platform: &impl Platform,
    mapping: &mut Mapping,
    piece: Piece,
    terms: Terms,
    start: Option<PhysAddr>,
) -> Holds {
    match start {
        Some(start) => lone::load_run::<true>(platform, mapping, piece, terms, start),
        None => lone::load_long(platform, mapping, piece, terms),
    }
}

#[inline(always)]
pub(crate) fn load_list(
    platform: &impl Platform,
    mapping: &mut Mapping,
    pieces: &[Piece],
    terms: Terms,
) -> Holds {
    list::load(platform, mapping, pieces, terms)
}

/// Returns `false`, and does nothing, if `holds` are not those of a load.
#[inline(always)]
pub(crate) fn hand_over(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: impl Fn() -> Handover,
    bytes: Range<usize>,
) -> bool {
    match holds {
        LONE_COPY => sync::before(platform, mapping, LONE_COPY, how(), bytes),
        LONE_CACHED => sync::before(platform, mapping, LONE_CACHED, how(), bytes),
        Holds::SEGMENTS => platform.barrier(),
        _ if Holds::all().contains(holds) && holds.contains(Holds::SEGMENTS) => {
            sync::hand_over(platform, mapping, holds, how(), bytes)
        }
        _ => return false,
    }
    true
}

/// A POSTREAD. It returns `false`, and does nothing, unless the load is of a kind that rings receive.
#[inline(always)]
pub(crate) fn take_back(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    bytes: Range<usize>,
) -> bool {
    match holds {
        LONE_COPY => sync::after(platform, mapping, LONE_COPY, bytes),
        LONE_CACHED => sync::after(platform, mapping, LONE_CACHED, bytes),
        Holds::SEGMENTS => platform.barrier(),
        _ => return false,
    }
    true
}
