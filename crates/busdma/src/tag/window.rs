//! Exclusion windows: which addresses a device can reach.

use alloc::boxed::Box;
use core::iter;

use super::{Tag, TagId};
use crate::{BusAddr, support::shape::Shape};

/// A filter that rejects everything would otherwise keep a search of a 64-bit space going for ever.
const MOST_REJECTIONS: u32 = 1 << 22;

pub(super) type Filter = dyn Fn(BusAddr) -> bool + Send + Sync;

pub(super) struct Window {
    /// Not 0.
    pub(super) first: u64,
    pub(super) last: u64,
    pub(super) filter: Option<Box<Filter>>,
}

/// How the device fares with the addresses from some start up to `last`.
pub(crate) struct Verdict {
    pub(crate) last: u64,
    pub(crate) excluded_by: Option<TagId>,
}

impl Window {
    /// Whether `address` is excluded, and the last address for which the same surely holds.
    fn judge(&self, address: u64, page_mask: u64) -> (bool, u64) {
        if address < self.first {
            (false, self.first - 1)
        } else if address > self.last {
            (false, u64::MAX)
        } else if let Some(filter) = &self.filter {
            (
                !filter(BusAddr(address)),
                self.last.min(address | page_mask),
            )
        } else {
            (true, self.last)
        }
    }
}

impl Tag {
    /// Judges the addresses from `address` on. Each tag's window and filter hold by themselves.
    pub(crate) fn judge(&self, address: u64) -> Verdict {
        let reaches_up_to = self.limits().reaches_up_to;
        if address <= reaches_up_to {
            return Verdict {
                last: reaches_up_to,
                excluded_by: None,
            };
        }
        let page_mask = self.bus().page_size() as u64 - 1;
        let mut verdict = Verdict {
            last: u64::MAX,
            excluded_by: None,
        };
        for tag in iter::successors(Some(self), |tag| tag.parent()) {
            let Some(window) = &tag.0.window else {
                continue;
            };
            let (excluded, last) = window.judge(address, page_mask);
            if excluded {
                let excluded_by = Some(tag.id());
                return Verdict { last, excluded_by };
            }
            verdict.last = verdict.last.min(last);
        }
        verdict
    }

    /// The end of the first excluded stretch that starts within `first..=last`.
    pub(crate) fn obstacle(&self, mut first: u64, last: u64) -> Option<u64> {
        loop {
            let verdict = self.judge(first);
            if verdict.excluded_by.is_some() {
                return Some(verdict.last);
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
                Some(end) => first = end.checked_add(1)?,
                None => return Some(start),
            }
        }
        None
    }
}
