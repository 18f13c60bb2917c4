//! The syncs: in which order a load's bytes are copied, its cache lines maintained, and barriers placed.
//!
//! Each sync is written once. It is compiled again for each kind of load that rings use, where the
//! compiler can drop its loops and most of its tests.

use core::ops::Range;

use super::{
    ALL, Holds, Mapping, Terms,
    cache::{self, Lines},
    copy::{self, Way},
};
use crate::port::Platform;

/// What a lone load comes to when it is bounced on a coherent bus, and in place behind a cache.
pub(super) const LONE_COPY: Holds = Holds::SEGMENTS
    .union(Holds::LONE)
    .union(Holds::BOUNCE_SPACE);
pub(super) const LONE_CACHED: Holds = Holds::SEGMENTS.union(Holds::LONE).union(Holds::CACHE_LINES);

/// What a PRE sync does with the bytes that the CPU has written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Handover {
    /// The device is to read them.
    Publish,
    /// The device is to write, and they must survive where it does not.
    Preserve,
    /// The device is to write, and those that are only in the cache may be lost.
    Discard,
    /// The device is to write, and they need not reach bounce space.
    Fill,
}

impl Handover {
    /// What the safe API does for a load on these terms.
    #[inline(always)]
    pub(crate) fn of(terms: Terms) -> Self {
        match terms {
            _ if !terms.contains(Terms::DEVICE_WRITES) => Self::Publish,
            _ if terms.contains(Terms::FILL) => Self::Fill,
            _ => Self::Preserve,
        }
    }
}

/// The end of a load that has come to `holds`.
#[inline(always)]
pub(super) fn complete(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    terms: Terms,
) -> Holds {
    if !terms.contains(Terms::SYNC) {
        return holds;
    }
    if holds.intersects(Holds::BOUNCE_SPACE | Holds::CACHE_LINES) {
        return hand_over_all(platform, mapping, holds, Handover::of(terms));
    }
    platform.barrier();
    holds
}

#[inline(always)]
pub(super) fn hand_over(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: Handover,
    bytes: Range<usize>,
) {
    #[inline(never)]
    fn lone_copy(platform: &impl Platform, mapping: &Mapping, how: Handover, bytes: Range<usize>) {
        before(platform, mapping, LONE_COPY, how, bytes);
    }
    #[inline(never)]
    fn lone_cached(
        platform: &impl Platform,
        mapping: &Mapping,
        how: Handover,
        bytes: Range<usize>,
    ) {
        before(platform, mapping, LONE_CACHED, how, bytes);
    }
    match holds {
        LONE_COPY => lone_copy(platform, mapping, how, bytes),
        LONE_CACHED => lone_cached(platform, mapping, how, bytes),
        _ if bytes == ALL && !holds.contains(Holds::LONE) => {
            _ = hand_over_all(platform, mapping, holds, how)
        }
        _ => hand_over_some(platform, mapping, holds, how, bytes),
    }
}

#[inline(never)]
fn hand_over_all(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: Handover,
) -> Holds {
    before(platform, mapping, holds - Holds::LONE, how, ALL);
    holds
}

#[inline(never)]
pub(super) fn hand_over_some(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: Handover,
    bytes: Range<usize>,
) {
    before(platform, mapping, holds, how, bytes);
}

#[inline(always)]
pub(super) fn take_back(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    bytes: Range<usize>,
) {
    #[inline(never)]
    fn lone<const HOLDS: u8>(platform: &impl Platform, mapping: &Mapping, bytes: Range<usize>) {
        after(platform, mapping, Holds::from_bits_retain(HOLDS), bytes);
    }
    match holds {
        LONE_COPY => lone::<{ LONE_COPY.bits() }>(platform, mapping, bytes),
        LONE_CACHED => lone::<{ LONE_CACHED.bits() }>(platform, mapping, bytes),
        _ => take_back_any(platform, mapping, holds, bytes),
    }
}

#[inline(never)]
fn take_back_any(platform: &impl Platform, mapping: &Mapping, holds: Holds, bytes: Range<usize>) {
    after(platform, mapping, holds, bytes);
}

/// Does a POSTREAD of the first `len` bytes, and ends the mapping.
#[inline(always)]
pub(super) fn finish(platform: &impl Platform, mapping: &mut Mapping, holds: Holds, len: usize) {
    #[inline(never)]
    fn lone_copy(platform: &impl Platform, mapping: &mut Mapping, len: usize) {
        after(platform, mapping, LONE_COPY, 0..len);
        mapping.release(LONE_COPY);
    }
    #[inline(never)]
    fn any(platform: &impl Platform, mapping: &mut Mapping, holds: Holds, len: usize) {
        take_back_any(platform, mapping, holds, 0..len);
        mapping.release(holds);
    }
    match holds {
        LONE_COPY => lone_copy(platform, mapping, len),
        LONE_CACHED => after(platform, mapping, LONE_CACHED, 0..len),
        _ => any(platform, mapping, holds, len),
    }
}

/// The PRE syncs.
#[inline(always)]
pub(super) fn before(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: Handover,
    bytes: Range<usize>,
) {
    let is_bounced = holds.contains(Holds::BOUNCE_SPACE);
    if is_bounced && how != Handover::Fill {
        copy(mapping, holds, Way::In, &bytes);
    }
    if holds.contains(Holds::CACHE_LINES) {
        let lines = match how {
            Handover::Publish => Lines::Clean,
            Handover::Discard if !is_bounced => Lines::Discard,
            _ => Lines::Flush,
        };
        maintain(platform, mapping, holds, lines, &bytes);
    }
    platform.barrier();
}

/// A POSTREAD.
#[inline(always)]
pub(super) fn after(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    bytes: Range<usize>,
) {
    platform.barrier();
    if holds.contains(Holds::CACHE_LINES) {
        maintain(platform, mapping, holds, Lines::Invalidate, &bytes);
        platform.barrier();
    }
    if holds.contains(Holds::BOUNCE_SPACE) {
        copy(mapping, holds, Way::Out, &bytes);
    }
}

#[inline(always)]
fn copy(mapping: &Mapping, holds: Holds, way: Way, bytes: &Range<usize>) {
    match *bytes {
        _ if holds.contains(Holds::LONE) => copy::lone(mapping, way, bytes),
        ALL => copy::all(mapping, way),
        _ => copy::some(mapping, way, bytes),
    }
}

#[inline(always)]
fn maintain(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    lines: Lines,
    bytes: &Range<usize>,
) {
    match *bytes {
        _ if holds.contains(Holds::LONE) => cache::maintain_lone(platform, mapping, bytes, lines),
        ALL => cache::maintain_all(platform, mapping, lines),
        _ => cache::maintain(platform, mapping, bytes, lines),
    }
}
