//! Exclusion windows: which addresses a device can reach.

use alloc::boxed::Box;
use core::{iter, ops::RangeInclusive, ptr, ptr::NonNull};

use crate::{BusAddr, PhysAddr, port::Usable, support::shape::Shape};

/// A filter that rejects everything would otherwise keep a search of a 64-bit space going for ever.
const MOST_REJECTIONS: u32 = 1 << 22;

pub(crate) type Filter = dyn Fn(BusAddr) -> bool + Send + Sync;

/// Tells a tag from the others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TagId(usize);

pub(crate) struct Window {
    /// Not 0.
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) filter: Option<Box<Filter>>,
}

/// The windows of a chain of tags. They are not folded into one, because each holds by itself.
pub(crate) struct Reach {
    /// No window covers this address or a lower one.
    pub(crate) up_to: u64,
    /// A window without a filter covers every address above this one.
    pub(crate) nothing_above: u64,
    /// Added to a physical address, it gives the bus address.
    pub(crate) offset: i64,
    page_mask: u64,
    window: Option<Window>,
    /// It outlives this one.
    parent: Option<NonNull<Reach>>,
}

// SAFETY: the pointer stands for a shared reference, and filters are `Send` and `Sync`.
unsafe impl Send for Reach {}
// SAFETY: as for `Send`.
unsafe impl Sync for Reach {}

/// Two tags that are alive and have the same key reach the same addresses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ReachKey {
    pub(crate) up_to: u64,
    /// The last tag with a window, if the device may reach anything above `up_to`.
    pub(crate) beyond: Option<TagId>,
}

/// How the device fares with the addresses from some start up to `last`.
pub(crate) struct Verdict {
    pub(crate) last: u64,
    pub(crate) excluded_by: Option<TagId>,
}

impl Window {
    /// Whether `address` is excluded, and the last address for which the same surely holds.
    fn judge(&self, address: u64, page_mask: u64) -> (bool, u64) {
        match &self.filter {
            _ if address < self.first => (false, self.first - 1),
            _ if address > self.last => (false, u64::MAX),
            Some(reaches) => (
                !reaches(BusAddr(address)),
                self.last.min(address | page_mask),
            ),
            None => (true, self.last),
        }
    }
}

impl Reach {
    /// The addresses up to and including `last`, on a bus with this offset.
    pub(crate) const fn up_to(last: u64, offset: i64, page_size: usize) -> Self {
        // Memory whose bus address would be negative seems to lie at the top of the bus.
        let last = match offset < 0 && last >= offset as u64 {
            true => offset as u64 - 1,
            false => last,
        };
        Self {
            up_to: last,
            nothing_above: last,
            offset,
            page_mask: page_size as u64 - 1,
            window: None,
            parent: None,
        }
    }

    /// # Safety
    ///
    /// `self` stays alive, and where it is, for as long as the result is used.
    pub(crate) unsafe fn narrowed(&self, window: Option<Window>) -> Self {
        let below = |window: &Window| window.first - 1;
        let to_the_top = |window: &&Window| window.filter.is_none() && window.last == u64::MAX;
        let closed = window.as_ref().filter(to_the_top);
        Self {
            up_to: window.as_ref().map_or(u64::MAX, below).min(self.up_to),
            nothing_above: closed.map_or(u64::MAX, below).min(self.nothing_above),
            window,
            parent: Some(self.into()),
            ..*self
        }
    }

    /// Each tag has one of these, which does not move.
    pub(crate) fn owner(&self) -> TagId {
        TagId(ptr::from_ref(self).addr())
    }

    pub(crate) fn key(&self) -> ReachKey {
        let last_window = || self.chain().find(|it| it.window.is_some());
        let beyond = (self.up_to != self.nothing_above).then(last_window);
        ReachKey {
            up_to: self.up_to,
            beyond: beyond.flatten().map(Self::owner),
        }
    }

    /// `None` if it would pass 2⁶⁴.
    #[inline(always)]
    pub(crate) fn bus_address(&self, physical: PhysAddr) -> Option<u64> {
        let (address, carried) = physical.0.overflowing_add(self.offset as u64);
        (!carried || self.offset < 0).then_some(address)
    }

    /// The physical address that a limit on bus addresses comes to.
    pub(crate) fn physical_limit(&self, last: u64) -> PhysAddr {
        PhysAddr(match self.offset < 0 {
            true => last.saturating_add(self.offset.unsigned_abs()),
            false => last.saturating_sub(self.offset.unsigned_abs()),
        })
    }

    /// Judges the addresses from `address` on.
    pub(crate) fn judge(&self, address: u64) -> Verdict {
        let verdict = |last, excluded_by| Verdict { last, excluded_by };
        if address <= self.up_to {
            return verdict(self.up_to, None);
        }
        let mut reachable_to = u64::MAX;
        for link in self.chain() {
            let (excluded, last) = match &link.window {
                Some(window) => window.judge(address, self.page_mask),
                None if link.parent.is_some() => continue,
                None if address > link.up_to => (true, u64::MAX),
                None => (false, link.up_to),
            };
            if excluded {
                return verdict(last, Some(link.owner()));
            }
            reachable_to = reachable_to.min(last);
        }
        verdict(reachable_to, None)
    }

    /// The first excluded stretch that starts within `first..=last`.
    pub(crate) fn obstacle(&self, mut first: u64, last: u64) -> Option<Verdict> {
        loop {
            let verdict = self.judge(first);
            if verdict.excluded_by.is_some() {
                return Some(verdict);
            }
            if verdict.last >= last {
                return None;
            }
            first = verdict.last + 1;
        }
    }

    /// The lowest start within `first..=last` for a block that the device can reach.
    pub(crate) fn place(&self, shape: Shape, mut first: u64, last: u64) -> Option<u64> {
        for _ in 0..MOST_REJECTIONS {
            let start = shape.place(first, last)?;
            match self.obstacle(start, start + (shape.size - 1)) {
                Some(excluded) => first = excluded.last.checked_add(1)?,
                None => return Some(start),
            }
        }
        None
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        // SAFETY: see the field.
        iter::successors(Some(self), |it| Some(unsafe { it.parent?.as_ref() }))
    }
}

impl Usable for Reach {
    fn highest(&self) -> PhysAddr {
        self.physical_limit(self.up_to)
    }

    fn lowest_start(&self, shape: Shape, free: RangeInclusive<PhysAddr>) -> Option<PhysAddr> {
        let (first, last, distance) = (free.start().0, free.end().0, self.offset.unsigned_abs());
        // Memory whose bus address would wrap is not on the bus.
        let (first, last) = match self.offset < 0 {
            true => (first.saturating_sub(distance), last.checked_sub(distance)?),
            false => (first.checked_add(distance)?, last.saturating_add(distance)),
        };
        let start = self.place(shape, first, last)?;
        Some(PhysAddr(start.wrapping_sub(self.offset as u64)))
    }
}
