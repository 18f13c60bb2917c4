//! Exclusion windows: which addresses a device can reach.

use alloc::boxed::Box;
use core::{iter, ops::RangeInclusive};

use triomphe::Arc;

use crate::{
    base::{BusAddr, Error, PhysAddr},
    port::Usable,
    support::{Shape, try_arc_with},
};

/// A filter that rejects everything would otherwise keep a search of a 64-bit space going for ever.
const MOST_REJECTIONS: u32 = 1 << 22;

/// Says which addresses of a window are in reach all the same, if any are.
pub(crate) type Filter = Option<Box<dyn Fn(BusAddr) -> bool + Send + Sync>>;

/// A window that has a filter, or reachable addresses above it.
struct Window {
    /// Not 0.
    first: u64,
    last: u64,
    filter: Filter,
    next: Option<Arc<Window>>,
}

impl Drop for Window {
    /// A loop, because a long chain would otherwise use up the stack.
    #[inline(never)]
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(mut window) = next {
            next = Arc::get_mut(&mut window).and_then(|last_handle| last_handle.next.take());
        }
    }
}

/// The windows of a chain of tags. Most only lower the ceiling. The others are kept apart, because
/// each holds by itself.
#[derive(Clone)]
pub(crate) struct Reach {
    /// No window covers this address or a lower one.
    pub(crate) up_to: u64,
    /// Nothing above this address is in reach.
    pub(crate) ceiling: u64,
    /// Added to a physical address, it gives the bus address.
    pub(crate) offset: i64,
    page_mask: u64,
    windows: Option<Arc<Window>>,
}

impl Reach {
    /// All of a bus with this offset.
    pub(crate) const fn whole_bus(offset: i64, page_size: usize) -> Self {
        // Memory whose bus address would be negative seems to lie at the top of the bus.
        let last = (if offset < 0 { offset } else { 0 } as u64).wrapping_sub(1);
        Self {
            up_to: last,
            ceiling: last,
            offset,
            page_mask: page_size as u64 - 1,
            windows: None,
        }
    }

    /// Takes away the addresses above `low`, up to and including `high`, but for those that `filter` accepts.
    pub(crate) fn exclude(&mut self, window: (u64, u64), filter: &mut Filter) -> Result<(), Error> {
        let (low, high) = window;
        if low >= high.min(self.ceiling) {
            return Ok(());
        }
        self.up_to = self.up_to.min(low);
        if filter.is_none() && high >= self.ceiling {
            self.ceiling = low;
            return Ok(());
        }
        self.windows = Some(try_arc_with(|| Window {
            first: low + 1,
            last: high,
            filter: filter.take(),
            next: self.windows.take(),
        })?);
        Ok(())
    }

    /// Whether the two are known to reach the same addresses.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        let windows = |it: &Self| it.windows.as_ref().map(Arc::as_ptr);
        self.ceiling == other.ceiling && windows(self) == windows(other)
    }

    /// `None` if it would pass 2⁶⁴.
    pub(crate) fn bus_address(&self, physical: PhysAddr) -> Option<u64> {
        let (address, carried) = physical.0.overflowing_add(self.offset as u64);
        (!carried || self.offset < 0).then_some(address)
    }

    pub(crate) fn physical(&self, address: u64) -> PhysAddr {
        PhysAddr(address.wrapping_sub(self.offset as u64))
    }

    /// The last physical address that is at or below `limit` on the bus, or 0 if none is.
    pub(crate) fn last_below(&self, limit: u64) -> u64 {
        let physical = i128::from(limit) - i128::from(self.offset);
        physical.clamp(0, u64::MAX.into()) as u64
    }

    /// The first addresses that are out of reach, if any start within `address..=last`.
    pub(crate) fn obstacle(&self, address: u64, last: u64) -> Option<RangeInclusive<u64>> {
        (last > self.up_to).then(|| self.search(address, last))?
    }

    #[inline(never)]
    fn search(&self, mut address: u64, last: u64) -> Option<RangeInclusive<u64>> {
        while address <= self.ceiling {
            // Each window's answer holds up to some address, and is asked for again after the lowest.
            let mut open_to = self.ceiling;
            for window in iter::successors(self.windows.as_deref(), |it| it.next.as_deref()) {
                let page_end = window.last.min(address | self.page_mask);
                open_to = open_to.min(match &window.filter {
                    _ if address < window.first => window.first - 1,
                    _ if address > window.last => u64::MAX,
                    Some(reaches) if reaches(BusAddr(address)) => page_end,
                    Some(_) => return Some(address..=page_end),
                    None => return Some(address..=window.last),
                });
            }
            if open_to >= last {
                return None;
            }
            address = open_to + 1;
        }
        Some(address..=u64::MAX)
    }

    /// The lowest start within `first..=last` for a block that the device can reach.
    pub(crate) fn place(&self, shape: Shape, mut first: u64, last: u64) -> Option<u64> {
        for _ in 0..MOST_REJECTIONS {
            let start = shape.place(first, last)?;
            match self.obstacle(start, start + (shape.size - 1)) {
                Some(excluded) => first = excluded.end().checked_add(1)?,
                None => return Some(start),
            }
        }
        None
    }
}

impl Usable for Reach {
    fn highest(&self) -> PhysAddr {
        PhysAddr(self.last_below(self.up_to))
    }

    #[inline(never)]
    fn lowest_start(&self, shape: Shape, free: RangeInclusive<PhysAddr>) -> Option<PhysAddr> {
        let (first, last, distance) = (free.start().0, free.end().0, self.offset.unsigned_abs());
        // Memory whose bus address would wrap is not on the bus.
        let (first, last) = match self.offset < 0 {
            true => (first.saturating_sub(distance), last.checked_sub(distance)?),
            false => (first.checked_add(distance)?, last.saturating_add(distance)),
        };
        self.place(shape, first, last).map(|it| self.physical(it))
    }
}
