//! The short paths: a load that stays in place, and a buffer that is bounced whole.
//!
//! They give the segments that the planner would, or give up and leave the load to it.

use crate::{
    BusAddr, Segment,
    pool::Copy,
    port::Platform,
    raw::{MapInner, RawMap, State},
    source::{Place, Source},
};

/// The loops that translate, compiled for each platform so that a page costs no call.
pub(crate) trait Engine: Platform {
    /// Adds `len` bytes, at least 1, to the first `count` segments. Returns the new count, or 0.
    fn append(&self, map: &MapInner, pointer: *const u8, len: usize, count: usize) -> usize;

    /// Whether all `len` bytes lie above the bus address `limit`.
    fn lies_above(&self, pointer: *const u8, len: usize, limit: u64, bus_offset: u64) -> bool;
}

impl<P: Platform> Engine for P {
    fn append(
        &self,
        map: &MapInner,
        mut pointer: *const u8,
        mut left: usize,
        mut count: usize,
    ) -> usize {
        let limits = map.tag.limits();
        let mut previous = count
            .checked_sub(1)
            .and_then(|last| map.segments.get(last))
            .unwrap_or_default();
        loop {
            let Some(run) = self.translate(pointer, left) else {
                return 0;
            };
            let len = run.len.get().min(left);
            let mut segment = Segment {
                addr: BusAddr(run.start.0.wrapping_add(limits.bus_offset)),
                len,
            };
            let last = segment.addr.0.wrapping_add(len as u64 - 1);
            if last < segment.addr.0 || last > limits.reaches_up_to {
                return 0;
            }
            if count != 0
                && previous.addr.offset(previous.len) == segment.addr
                && segment.addr.0 != 0
            {
                if previous.len + len <= limits.room_at(previous.addr.0) {
                    segment = Segment {
                        addr: previous.addr,
                        len: previous.len + len,
                    };
                    count -= 1;
                } else if previous.len != limits.room_at(previous.addr.0) {
                    return 0;
                }
            }
            if segment.addr.0 & limits.alignment_mask != 0
                || segment.len > limits.room_at(segment.addr.0)
                || !map.segments.store(count, segment)
            {
                return 0;
            }
            count += 1;
            left -= len;
            if left == 0 {
                return count;
            }
            previous = segment;
            pointer = pointer.wrapping_add(len);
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

impl RawMap {
    /// Loads an unloaded map in place, if that is simple.
    #[inline]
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
            count = tag.platform().append(inner, pointer, len, count);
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

    fn bounce_whole(&self, pointer: *mut u8, len: usize) -> bool {
        let (inner, tag) = (self.inner(), self.tag());
        let limits = tag.limits();
        if len.wrapping_sub(1) >= limits.short_size.min(limits.room_at(0))
            || limits.keep_page_offset
            || !(tag.platform()).lies_above(pointer, len, limits.excludes_above, limits.bus_offset)
        {
            return false;
        }
        let Some(block) = self.acquire_block(len.div_ceil(tag.bus().page_size())) else {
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
