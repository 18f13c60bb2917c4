//! Segments for bytes that can all stay where they are, in one pass.
//!
//! These loops give the segments that the planner would, or give up and leave the load to it.

use core::{cell::Cell, ptr};

use crate::{BusAddr, Segment, port::Platform, raw::MapInner, tag::Limits};

/// Keeps the end of a segment from wrapping, and the lengths of a load from overflowing.
const LONGEST_PLAIN_SEGMENT: usize = 1 << 30;

/// A fragment of the kernel's address space.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(super) pointer: *mut u8,
    pub(super) len: usize,
}

impl Piece {
    /// The piece as one segment, if it is one run that is [plainly](Limits::plainly_allows) legal.
    #[inline(always)]
    pub(super) fn as_segment(self, platform: &impl Platform, limits: &Limits) -> Option<Segment> {
        let Self { pointer, len } = self;
        let run = platform.translate(pointer, len)?;
        let addr = BusAddr(run.start.0.wrapping_add(limits.bus_offset));
        let segment = Segment { addr, len };
        let whole = len.wrapping_sub(1) < run.len.get().min(LONGEST_PLAIN_SEGMENT);
        (whole && limits.plainly_allows(segment)).then_some(segment)
    }

    /// The piece in the form of a segment, to wait in its slot for translation.
    #[inline(always)]
    pub(super) fn stash(self) -> Segment {
        let addr = BusAddr(self.pointer.expose_provenance() as u64);
        Segment {
            addr,
            len: self.len,
        }
    }

    #[inline(always)]
    pub(super) fn advance(&mut self, bytes: usize) {
        (self.pointer, self.len) = (self.pointer.wrapping_add(bytes), self.len - bytes);
    }
}

/// Turns slots that hold [stashed](Piece::stash) pieces into one segment each, if that is right.
#[inline(always)]
pub(super) fn translate_stashed(
    platform: &impl Platform,
    limits: &Limits,
    slots: &[Cell<Segment>],
) -> Option<()> {
    let mut end = BusAddr::MAX;
    for slot in slots {
        let Segment { addr, len } = slot.get();
        let pointer = ptr::with_exposed_provenance_mut(addr.0 as usize);
        let segment = Piece { pointer, len }.as_segment(platform, limits)?;
        if segment.addr == end {
            return None;
        }
        slot.set(segment);
        end = segment.addr.offset(len);
    }
    Some(())
}

/// Adds a piece of any number of runs, each of which may join the last segment.
#[inline(always)]
pub(super) fn append_runs(
    platform: &impl Platform,
    map: &MapInner,
    mut rest: Piece,
    mut count: usize,
) -> Option<usize> {
    let (limits, slots) = (map.tag.limits(), map.segments.slots());
    let page_size = platform.page_size();
    let last = slots.get(count.wrapping_sub(1)).map(|slot| slot.get());
    let mut end = last.map_or(BusAddr::MAX, |last| last.addr.offset(last.len));
    while rest.len != 0 {
        if rest.pointer.addr() & (page_size - 1) == 0 && limits.takes_whole_pages {
            let free = slots.get(count..)?;
            let free = &free[..free.len().min(rest.len / page_size)];
            let taken = append_pages(platform, limits, rest.pointer, free, &mut end);
            count += taken;
            rest.advance(taken * page_size);
            if rest.len == 0 {
                break;
            }
        }
        let run = platform.translate(rest.pointer, rest.len)?;
        let len = run.len.get().min(rest.len);
        let addr = BusAddr(run.start.0.wrapping_add(limits.bus_offset));
        let mut segment = Segment { addr, len };
        if addr == end && count != 0 {
            let joined = join(limits, slots.get(count - 1)?.get(), segment)?;
            count -= usize::from(joined != segment);
            segment = joined;
        }
        let slot = slots.get(count).filter(|_| limits.allows(segment))?;
        slot.set(segment);
        (count, end) = (count + 1, addr.offset(len));
        rest.advance(len);
    }
    Some(count)
}

/// Fills `slots` with one whole page each, up to a page that is out of reach or has a neighbour.
#[inline(always)]
fn append_pages(
    platform: &impl Platform,
    limits: &Limits,
    first: *mut u8,
    slots: &[Cell<Segment>],
    end: &mut BusAddr,
) -> usize {
    let len = platform.page_size();
    let (highest, bus_offset) = (limits.reaches_up_to - (len as u64 - 1), limits.bus_offset);
    // The mask changes nothing, but tells the platform's inlined code that there is no offset.
    let first = first.map_addr(|address| address & !(len - 1));
    let (mut page, mut free) = (first, slots);
    while let [slot, later @ ..] = free {
        let Some(run) = platform
            .translate(page, len)
            .filter(|run| run.len.get() == len)
        else {
            break;
        };
        let addr = BusAddr(run.start.0.wrapping_add(bus_offset));
        if addr.0 > highest || addr == *end {
            break;
        }
        slot.set(Segment { addr, len });
        (page, free, *end) = (page.wrapping_add(len), later, addr.offset(len));
    }
    slots.len() - free.len()
}

/// Two adjacent segments as one; or just `next`, if `previous` is full. `None` if it takes a cut.
#[inline]
fn join(limits: &Limits, previous: Segment, next: Segment) -> Option<Segment> {
    let room = limits.room_at(previous.addr.0) - previous.len;
    // A segment at the very top of the bus only seems to end at 0.
    if room == 0 || next.addr.0 == 0 {
        return Some(next);
    }
    let len = previous.len + next.len;
    (next.len <= room).then_some(Segment { len, ..previous })
}
