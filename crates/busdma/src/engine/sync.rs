//! The syncs: bounce copies, cache maintenance and barriers.
//!
//! Each function here relies on the promises that are made to [`Engine`](super::Engine).

use core::{ops::Range, ptr};

use super::{Holds, Mapping, Terms, mapping::Copy};
use crate::{
    PhysAddr,
    port::{CacheOp, Platform, Run},
};

/// Every byte of a load.
pub(crate) const ALL: Range<usize> = 0..usize::MAX;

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

#[derive(Clone, Copy)]
enum Way {
    In,
    Out,
}

/// The end of a load that has come to `holds`.
#[inline(always)]
pub(super) fn complete(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    terms: Terms,
) -> Holds {
    match terms.contains(Terms::SYNC) {
        true if holds == Holds::SEGMENTS => platform.barrier(),
        true => hand_over_all(platform, mapping, holds, Handover::of(terms)),
        false => {}
    }
    holds
}

/// The same, for a load that is the one record `copy`, in the block at `memory`.
#[inline(always)]
pub(super) fn complete_one(
    platform: &impl Platform,
    mapping: &Mapping,
    memory: *mut u8,
    copy: Copy,
    terms: Terms,
) -> Holds {
    let holds = mapping.rules().bounced();
    if holds.contains(Holds::CACHE_LINES) || !terms.contains(Terms::SYNC) {
        return complete(platform, mapping, holds, terms);
    }
    if !terms.contains(Terms::FILL) {
        transfer(
            Way::In,
            copy.original,
            memory.wrapping_add(copy.block_offset as usize),
            copy.len as usize,
        );
    }
    platform.barrier();
    Holds::SEGMENTS | Holds::BOUNCE_SPACE
}

#[inline(never)]
pub(super) fn hand_over_all(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: Handover,
) {
    hand_over(platform, mapping, holds, how, ALL);
}

#[inline(always)]
pub(super) fn hand_over(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: Handover,
    bytes: Range<usize>,
) {
    let is_bounced = holds.contains(Holds::BOUNCE_SPACE);
    if is_bounced && how != Handover::Fill {
        copy(mapping, Way::In, &bytes);
    }
    if holds.contains(Holds::CACHE_LINES) {
        match how {
            Handover::Publish => maintain(platform, mapping, &bytes, Lines::Clean),
            Handover::Discard if !is_bounced => maintain(platform, mapping, &bytes, Lines::Discard),
            _ => maintain(platform, mapping, &bytes, Lines::Flush),
        }
    }
    platform.barrier();
}

#[inline(always)]
pub(super) fn take_back(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    bytes: Range<usize>,
) {
    platform.barrier();
    if holds.contains(Holds::CACHE_LINES) {
        maintain(platform, mapping, &bytes, Lines::Invalidate);
        platform.barrier();
    }
    if holds.contains(Holds::BOUNCE_SPACE) {
        copy(mapping, Way::Out, &bytes);
    }
}

#[inline(always)]
fn copy(mapping: &Mapping, way: Way, bytes: &Range<usize>) {
    let Some(staging) = mapping.staging() else {
        return;
    };
    let memory = staging.block.get().memory;
    if memory.is_null() {
        return copy_scattered(mapping, way, bytes.clone());
    }
    for copy in staging.copies() {
        if let Some((skip, len)) = overlap(bytes, copy.load_offset, copy.len as usize) {
            transfer(
                way,
                copy.original + skip,
                memory.wrapping_add(copy.block_offset as usize + skip),
                len,
            );
        }
    }
}

#[inline(never)]
fn copy_scattered(mapping: &Mapping, way: Way, bytes: Range<usize>) {
    let Some(space) = mapping.staging().and_then(|it| it.claim.space()) else {
        return;
    };
    let mut cursor = space.cursor();
    for copy in mapping.copies() {
        let (mut skip, mut left) =
            overlap(&bytes, copy.load_offset, copy.len as usize).unwrap_or_default();
        while left != 0 {
            let (extent, within) = cursor.seek(copy.block_offset as usize + skip);
            let len = left.min(extent.len() - within);
            transfer(
                way,
                copy.original + skip,
                extent.memory().wrapping_add(within),
                len,
            );
            (skip, left) = (skip + len, left - len);
        }
    }
}

#[inline(always)]
fn transfer(way: Way, original: usize, bounced: *mut u8, len: usize) {
    let original = ptr::with_exposed_provenance_mut(original);
    // SAFETY: the bytes are a record's, so they lie in the source and in the load's own block. The
    // engine's caller lets us read the source, and write it as it is taken back.
    unsafe {
        match way {
            Way::In => ptr::copy_nonoverlapping(original, bounced, len),
            Way::Out => ptr::copy_nonoverlapping(bounced, original, len),
        }
    }
}

/// What to do with the cache lines of some bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lines {
    Clean,
    Flush,
    Invalidate,
    /// Invalidate, but flush a first and last line that also hold other bytes.
    Discard,
}

/// Works on the memory that the device sees.
#[inline(always)]
fn maintain(platform: &impl Platform, mapping: &Mapping, bytes: &Range<usize>, lines: Lines) {
    let (rules, mut offset) = (mapping.rules(), 0);
    for segment in mapping.segments() {
        if let Some((skip, len)) = overlap(bytes, offset, segment.len) {
            let addr = segment.addr.offset(skip);
            match &rules.backend().translator {
                Some(translator) => {
                    translator.for_each_run(addr, len, &|run| apply(platform, lines, run))
                }
                None => {
                    let start = PhysAddr(addr.0.wrapping_sub(rules.reach.offset as u64));
                    Run::new(start, len)
                        .into_iter()
                        .for_each(|run| apply(platform, lines, run));
                }
            }
        }
        offset += segment.len;
    }
}

#[inline(always)]
fn apply(platform: &impl Platform, lines: Lines, run: Run) {
    let op = match lines {
        Lines::Clean => CacheOp::Clean,
        Lines::Flush => CacheOp::CleanAndInvalidate,
        Lines::Invalidate => CacheOp::Invalidate,
        Lines::Discard => return discard(platform, run),
    };
    // SAFETY: the run is loaded memory. Lines are only discarded for a mapping that the device may
    // write, and nothing else writes to the lines of such a mapping.
    unsafe { platform.maintain(op, run) }
}

#[inline(never)]
fn discard(platform: &impl Platform, run: Run) {
    let (line_mask, len) = (platform.cache_line() - 1, run.len.get());
    let head = ((run.start.0 as usize).wrapping_neg() & line_mask).min(len);
    let tail = (len - head) & line_mask;
    let part = |lines, offset, len| {
        let run = Run::new(run.start.offset(offset), len);
        run.into_iter().for_each(|run| apply(platform, lines, run));
    };
    part(Lines::Flush, 0, head);
    part(Lines::Invalidate, head, len - head - tail);
    part(Lines::Flush, len - tail, tail);
}

/// How far into `len` bytes at `offset` their overlap with `range` starts, and how long it is.
#[inline(always)]
fn overlap(range: &Range<usize>, offset: usize, len: usize) -> Option<(usize, usize)> {
    let (start, end) = (range.start.max(offset), range.end.min(offset + len));
    (start < end).then(|| (start - offset, end - start))
}
