//! The short paths: a load that stays in place, and a buffer that is bounced whole.
//!
//! They give the segments that the planner would, or give up and leave the load to it.

use crate::{
    BusAddr, Segment,
    pool::Copy,
    port::Platform,
    raw::{MapInner, RawMap, State},
    source::{Place, Source},
    tag::Limits,
};

/// The loops that translate, compiled for each platform so that a page costs no call.
pub(crate) trait Engine: Platform {
    /// Adds `len` bytes, at least 1, to the first `count` segments. Returns the new count, or 0.
    fn append(&self, map: &MapInner, pointer: *const u8, len: usize, count: usize) -> usize;

    /// [`append`](Self::append) to no segments.
    fn begin(&self, map: &MapInner, pointer: *const u8, len: usize) -> usize;

    /// Whether all `len` bytes lie above the bus address `limit`.
    fn lies_above(&self, pointer: *const u8, len: usize, limit: u64, bus_offset: u64) -> bool;
}

impl<P: Platform> Engine for P {
    fn begin(&self, map: &MapInner, pointer: *const u8, len: usize) -> usize {
        self.append(map, pointer, len, 0)
    }

    #[inline(always)]
    fn append(&self, map: &MapInner, pointer: *const u8, len: usize, count: usize) -> usize {
        let limits = map.tag.limits();
        let Some(run) = self.translate(pointer, len) else {
            return 0;
        };
        let addr = BusAddr(run.start.0.wrapping_add(limits.bus_offset));
        if run.len.get() < len || (count != 0 && map.segments.end_of(count - 1) == Some(addr)) {
            return append_runs(self, map, pointer, len, count);
        }
        let segment = Segment { addr, len };
        match limits.allows(segment) && map.segments.store(count, segment) {
            true => count + 1,
            false => 0,
        }
    }

    fn lies_above(
        &self,
        mut pointer: *const u8,
        mut left: usize,
        limit: u64,
        bus_offset: u64,
    ) -> bool {
        loop {
            match self.translate(pointer, left) {
                Some(run) if run.start.0.wrapping_add(bus_offset) > limit => {
                    if run.len.get() >= left {
                        return true;
                    }
                    pointer = pointer.wrapping_add(run.len.get());
                    left -= run.len.get();
                }
                _ => return false,
            }
        }
    }
}

/// [`Engine::append`] for several runs, or for one that may join the last segment.
#[inline(never)]
fn append_runs(
    platform: &impl Platform,
    map: &MapInner,
    mut pointer: *const u8,
    mut left: usize,
    mut count: usize,
) -> usize {
    let (limits, slots) = (map.tag.limits(), map.segments.slots());
    let mut end = map
        .segments
        .end_of(count.wrapping_sub(1))
        .unwrap_or_default();
    // A whole aligned page can break no limit but a window, on a tag that is at least that coarse.
    let page_size = platform.page_size();
    let takes_pages = limits.alignment() <= page_size as u64 && limits.room_at(0) >= page_size;
    let highest_page = limits
        .reaches_up_to
        .checked_sub(page_size as u64 - 1)
        .filter(|_| takes_pages);
    while left != 0 {
        if let (Some(highest), true) = (highest_page, pointer.addr() & (page_size - 1) == 0) {
            let (free, bus_offset) = (slots.get(count..).unwrap_or_default(), limits.bus_offset);
            let mut taken = 0;
            for slot in &free[..free.len().min(left / page_size)] {
                let page = pointer
                    .wrapping_add(taken * page_size)
                    .map_addr(|it| it & !(page_size - 1));
                let run = platform
                    .translate(page, page_size)
                    .filter(|run| run.len.get() == page_size);
                let Some(run) = run else { break };
                let addr = BusAddr(run.start.0.wrapping_add(bus_offset));
                if addr.0 > highest || addr == end {
                    break;
                }
                slot.set(Segment {
                    addr,
                    len: page_size,
                });
                (taken, end) = (taken + 1, addr.offset(page_size));
            }
            (count, left) = (count + taken, left - taken * page_size);
            pointer = pointer.wrapping_add(taken * page_size);
            if left == 0 {
                break;
            }
        }
        let Some(run) = platform.translate(pointer, left) else {
            return 0;
        };
        let len = run.len.get().min(left);
        let addr = BusAddr(run.start.0.wrapping_add(limits.bus_offset));
        let mut segment = Segment { addr, len };
        if addr == end && count != 0 {
            let Some(joined) = join(limits, slots[count - 1].get(), segment) else {
                return 0;
            };
            count -= usize::from(joined != segment);
            segment = joined;
        }
        match slots.get(count) {
            Some(slot) if limits.allows(segment) => slot.set(segment),
            _ => return 0,
        }
        (count, end) = (count + 1, addr.offset(len));
        (pointer, left) = (pointer.wrapping_add(len), left - len);
    }
    count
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

impl RawMap {
    /// Loads an unloaded map in place, if that is simple.
    #[inline(always)]
    pub(crate) fn load_in_place(&self, source: &mut impl Source) -> bool {
        let (inner, tag) = (self.inner(), self.tag());
        let (mut count, mut room) = (0, tag.limits().short_size);
        for fragment in source.fragments() {
            let len = fragment.len();
            let (Place::Virtual(pointer), true) = (fragment.place, len.wrapping_sub(1) < room)
            else {
                return false;
            };
            room -= len;
            count = match count {
                0 => tag.platform().begin(inner, pointer, len),
                _ => tag.platform().append(inner, pointer, len, count),
            };
            if count == 0 {
                return false;
            }
        }
        if count == 0 {
            return false;
        }
        inner.segments.set_len(count);
        inner.counters.count_load(count, 0);
        inner.state.set(State::InPlace);
        true
    }

    /// Loads an unloaded map with one buffer that is wholly out of reach, as one segment.
    #[inline]
    pub(crate) fn load_bounced(&self, source: &mut impl Source) -> bool {
        let mut fragments = source.fragments();
        match (fragments.next(), fragments.next()) {
            (Some(only), None) => match only.place {
                Place::Virtual(pointer) => self.bounce_whole(pointer, only.len()),
                _ => false,
            },
            _ => false,
        }
    }

    #[inline]
    fn bounce_whole(&self, pointer: *mut u8, len: usize) -> bool {
        let (inner, tag) = (self.inner(), self.tag());
        let limits = tag.limits();
        if len.wrapping_sub(1) >= limits.short_size.min(limits.room_at(0))
            || limits.keep_page_offset
            || !(tag.platform()).lies_above(pointer, len, limits.excludes_above, limits.bus_offset)
        {
            return false;
        }
        let pages = ((len - 1) >> tag.bus().page_size().trailing_zeros()) + 1;
        let Some(block) = self.acquire_block(pages) else {
            return false;
        };
        let copy = Copy {
            original: pointer,
            load_offset: 0,
            block_offset: 0,
            len: len as u32,
        };
        // SAFETY: the block is this load's, and has room for a record.
        unsafe { block.copies().write(copy) };
        let addr = BusAddr(block.address());
        inner.segments.store(0, Segment { addr, len });
        inner.segments.set_len(1);
        inner.copies.set(1);
        inner.counters.count_load(1, len);
        inner.state.set(State::Bounced);
        true
    }
}
