//! The syncs: bounce copies, cache maintenance and barriers.
//!
//! Each function here relies on the promises that are made to [`Engine`](super::Engine).

use core::{ops::Range, ptr};

use super::{
    Holds, Mapping, Terms,
    mapping::{Copy, Staging},
};
use crate::{
    BusAddr, PhysAddr,
    port::{CacheOp, Platform, Run},
};

/// Every byte of a load.
pub(crate) const ALL: Range<usize> = 0..usize::MAX;

/// What a receive buffer comes to when it is bounced on a coherent bus.
pub(super) const LONE_COPY: Holds = Holds::SEGMENTS
    .union(Holds::BOUNCE_SPACE)
    .union(Holds::LONE_COPY);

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
    if !terms.contains(Terms::SYNC) {
        return holds;
    }
    if holds.intersects(Holds::BOUNCE_SPACE | Holds::CACHE_LINES) {
        return hand_over_all(platform, mapping, holds, Handover::of(terms));
    }
    platform.barrier();
    holds
}

/// The same, for a load that is `len` bytes in place at `start`.
#[inline(always)]
pub(super) fn complete_in_place(
    platform: &impl Platform,
    holds: Holds,
    start: PhysAddr,
    len: usize,
    terms: Terms,
) -> Holds {
    if terms.contains(Terms::SYNC) {
        if let Some(run) = Run::new(start, len).filter(|_| holds.contains(Holds::CACHE_LINES)) {
            apply(
                platform,
                if terms.contains(Terms::DEVICE_WRITES) {
                    Lines::Flush
                } else {
                    Lines::Clean
                },
                run,
            );
        }
        platform.barrier();
    }
    holds
}

#[inline(never)]
pub(super) fn hand_over_all(
    platform: &impl Platform,
    mapping: &Mapping,
    holds: Holds,
    how: Handover,
) -> Holds {
    #[inline(never)]
    fn cached(platform: &impl Platform, mapping: &Mapping, holds: Holds, how: Handover) -> Holds {
        hand_over(platform, mapping, holds, how, ALL);
        holds
    }
    if holds.contains(Holds::CACHE_LINES) {
        return cached(platform, mapping, holds, how);
    }
    hand_over(platform, mapping, holds - Holds::CACHE_LINES, how, ALL);
    holds
}

/// Does a POSTREAD of the first `len` bytes, and ends the mapping. One segment on a bus with no IOMMU is
/// what a receive ring has, and needs no loop.
#[inline(always)]
pub(super) fn finish(platform: &impl Platform, mapping: &mut Mapping, holds: Holds, len: usize) {
    #[inline(never)]
    fn any(platform: &impl Platform, mapping: &mut Mapping, holds: Holds, len: usize) {
        take_back(platform, mapping, holds, 0..len);
        mapping.release(holds);
    }
    #[inline(never)]
    fn bounced(platform: &impl Platform, mapping: &Mapping, staging: &Staging, len: usize) {
        // SAFETY: the one record is the first of the map's own.
        let copy = unsafe { staging.own_copies.cast::<Copy>().as_ref() };
        let bounced = staging
            .block
            .get()
            .memory
            .wrapping_add(copy.block_offset as usize);
        platform.barrier();
        transfer(Way::Out, copy.original, bounced, len.min(copy.len as usize));
        staging.release(mapping.rules());
    }
    let rules = mapping.rules();
    if let (LONE_COPY, Some(staging)) = (holds, mapping.staging()) {
        bounced(platform, mapping, staging, len);
    } else if holds == Holds::SEGMENTS | Holds::IOMMU_ENTRIES {
        platform.barrier();
        rules
            .backend()
            .translator
            .iter()
            .for_each(|it| it.unmap(mapping));
    } else if holds == Holds::SEGMENTS | Holds::CACHE_LINES
        && let ([only], false) = (mapping.segments(), rules.is_translated)
    {
        platform.barrier();
        let start = PhysAddr(only.addr.0.wrapping_sub(rules.plain.bus_offset));
        Run::new(start, len.min(only.len))
            .into_iter()
            .for_each(|run| apply(platform, Lines::Invalidate, run));
        platform.barrier();
    } else {
        any(platform, mapping, holds, len);
    }
}

#[inline(always)]
pub(super) fn copy_in(original: usize, bounced: *mut u8, len: usize) {
    transfer(Way::In, original, bounced, len);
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
        let lines = match how {
            Handover::Publish => Lines::Clean,
            Handover::Discard if !is_bounced => Lines::Discard,
            _ => Lines::Flush,
        };
        maintain(platform, mapping, &bytes, lines);
    }
    platform.barrier();
}

#[inline]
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
    let mut copies = staging.copies();
    while let Some(copy) = copies.split_off_first() {
        let all = (*bytes == ALL).then_some((0, copy.len as usize));
        if let Some((skip, len)) =
            all.or_else(|| overlap(bytes, copy.load_offset, copy.len as usize))
        {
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
#[inline(never)]
fn maintain(platform: &impl Platform, mapping: &Mapping, bytes: &Range<usize>, lines: Lines) {
    let (rules, mut offset) = (mapping.rules(), 0);
    let physical =
        |addr: BusAddr, len| Run::new(PhysAddr(addr.0.wrapping_sub(rules.plain.bus_offset)), len);
    if *bytes == ALL && !rules.is_translated {
        let runs = mapping
            .segments()
            .iter()
            .filter_map(|it| physical(it.addr, it.len));
        return runs.for_each(|run| apply(platform, lines, run));
    }
    for segment in mapping.segments() {
        if let Some((skip, len)) = overlap(bytes, offset, segment.len) {
            let addr = segment.addr.offset(skip);
            match &rules.backend().translator {
                Some(translator) => {
                    translator.for_each_run(addr, len, &|run| apply(platform, lines, run))
                }
                None => physical(addr, len)
                    .into_iter()
                    .for_each(|run| apply(platform, lines, run)),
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
