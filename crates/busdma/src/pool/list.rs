//! Lists of maps, linked through the maps so that joining one does not allocate.

use core::{cell::Cell, iter, ptr::NonNull};

use crate::raw::MapInner;

/// The index of a map's link for the lease, waiting and ready lists.
pub(super) const QUEUED: usize = 0;
/// The index of its link for the list of all maps.
pub(super) const ALL_MAPS: usize = 1;

type Pointer = Option<NonNull<MapInner>>;

/// Only touched under the platform's lock.
#[derive(Default)]
pub(crate) struct Link {
    previous: Cell<Pointer>,
    next: Cell<Pointer>,
}

/// Invariant: a map leaves every list before it is freed.
#[derive(Default)]
pub(super) struct List<const LINK: usize> {
    first: Pointer,
    last: Pointer,
}

impl<const LINK: usize> List<LINK> {
    pub(super) fn first(&self) -> Pointer {
        self.first
    }

    pub(super) fn push_back(&mut self, map: NonNull<MapInner>) {
        let link = self.link(map);
        link.previous.set(self.last);
        link.next.set(None);
        match self.last.replace(map) {
            Some(last) => self.link(last).next.set(Some(map)),
            None => self.first = Some(map),
        }
    }

    /// `map` must be on this list.
    pub(super) fn remove(&mut self, map: &MapInner) {
        let link = &map.links[LINK];
        let (previous, next) = (link.previous.get(), link.next.get());
        match previous {
            Some(previous) => self.link(previous).next.set(next),
            None => self.first = next,
        }
        match next {
            Some(next) => self.link(next).previous.set(previous),
            None => self.last = previous,
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &MapInner> {
        let pointers = iter::successors(self.first, |&map| self.link(map).next.get());
        // SAFETY: the list's invariant.
        pointers.map(|map| unsafe { map.as_ref() })
    }

    fn link(&self, map: NonNull<MapInner>) -> &Link {
        // SAFETY: the list's invariant.
        unsafe { &map.as_ref().links[LINK] }
    }
}
