//! A stack of free indices that needs no lock.

use alloc::vec::Vec;
use core::sync::atomic::{
    AtomicBool, AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

use crate::{base::Error, support::try_vec};

/// The bits of `top` under `index_mask` are the first free index, or the count if there is none. The
/// others count changes, so that a `take` which was overtaken starts again. On a 32-bit CPU that count
/// could come round during one pause, so it is `taken` that gives an index to only one owner.
pub(super) struct FreeList {
    top: AtomicUsize,
    index_mask: usize,
    links: Vec<Link>,
}

struct Link {
    next: AtomicUsize,
    taken: AtomicBool,
}

impl FreeList {
    pub(super) fn new(count: usize) -> Result<Self, Error> {
        let mut links = try_vec(count)?;
        links.extend((1..=count).map(|next| Link {
            next: next.into(),
            taken: false.into(),
        }));
        Ok(Self {
            top: 0.into(),
            index_mask: (count + 1).next_power_of_two() - 1,
            links,
        })
    }

    #[inline]
    pub(super) fn take(&self) -> Option<usize> {
        let popped = self.top.fetch_update(Acquire, Acquire, |top| {
            let link = self.links.get(top & self.index_mask)?;
            Some(self.change(top, link.next.load(Relaxed)))
        });
        let index = popped.ok()? & self.index_mask;
        (!self.links[index].taken.swap(true, Acquire)).then_some(index)
    }

    #[inline]
    pub(super) fn give_back(&self, index: usize) {
        let link = &self.links[index];
        link.taken.store(false, Release);
        _ = self.top.fetch_update(Release, Relaxed, |top| {
            link.next.store(top & self.index_mask, Relaxed);
            Some(self.change(top, index))
        });
    }

    fn change(&self, top: usize, index: usize) -> usize {
        (top | self.index_mask).wrapping_add(1) | index
    }
}
