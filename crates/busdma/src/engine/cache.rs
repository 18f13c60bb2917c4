//! Cache maintenance, on the memory that the device sees. It relies on the promises that are made to
//! [`Engine`](super::Engine).

use core::ops::Range;

use super::{ALL, Mapping, Rules};
use crate::{
    BusAddr, PhysAddr,
    port::{CacheOp, Platform, Run},
    support::overlap,
};

/// What to do with the cache lines of some bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lines {
    Clean,
    Flush,
    Invalidate,
    /// Invalidate, but flush a first and last line that also hold other bytes.
    Discard,
}

/// For a [lone](super::Holds::LONE) load.
#[inline(always)]
pub(super) fn maintain_lone(
    platform: &impl Platform,
    mapping: &Mapping,
    bytes: &Range<usize>,
    lines: Lines,
) {
    let (rules, segment) = (mapping.rules(), mapping.segments.first());
    if let Some((skip, len)) = overlap(bytes, 0, segment.len) {
        apply_at(platform, rules, lines, segment.addr.offset(skip), len);
    }
}

#[inline(never)]
pub(super) fn maintain_all(platform: &impl Platform, mapping: &Mapping, lines: Lines) {
    let rules = mapping.rules();
    let each = |lines| {
        (mapping.segments().iter()).for_each(|it| apply_at(platform, rules, lines, it.addr, it.len))
    };
    match lines {
        _ if rules.is_translated => maintain(platform, mapping, &ALL, lines),
        // Sending needs no choice inside the loop.
        Lines::Clean => each(Lines::Clean),
        _ => each(lines),
    }
}

#[inline(never)]
pub(super) fn maintain(
    platform: &impl Platform,
    mapping: &Mapping,
    bytes: &Range<usize>,
    lines: Lines,
) {
    let (rules, mut offset) = (mapping.rules(), 0);
    for segment in mapping.segments() {
        if let Some((skip, len)) = overlap(bytes, offset, segment.len) {
            let addr = segment.addr.offset(skip);
            match &rules.backend().translator {
                Some(translator) => {
                    translator.for_each_run(addr, len, &|run| apply(platform, lines, run))
                }
                None => apply_at(platform, rules, lines, addr, len),
            }
        }
        offset += segment.len;
    }
}

/// On a bus with no IOMMU.
#[inline(always)]
fn apply_at(platform: &impl Platform, rules: &Rules, lines: Lines, addr: BusAddr, len: usize) {
    let start = PhysAddr(addr.0.wrapping_sub(rules.plain.bus_offset));
    let is_whole_lines = (start.0 as usize | len) & rules.plain.unsnooped_line == 0;
    match (Run::new(start, len), lines) {
        (Some(run), Lines::Discard) if is_whole_lines => apply(platform, Lines::Invalidate, run),
        (Some(run), _) => apply(platform, lines, run),
        (None, _) => {}
    }
}

#[inline(always)]
pub(super) fn apply(platform: &impl Platform, lines: Lines, run: Run) {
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
