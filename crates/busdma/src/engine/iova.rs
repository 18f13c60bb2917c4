//! The addresses of an IOMMU domain.
//!
//! A map takes a range for its largest load when it is created, and keeps it. So a load searches
//! nothing, takes no lock and cannot run out, and no address is used again before its unmap is done.

use alloc::{boxed::Box, vec::Vec};
use core::{cell::Cell, ops::RangeInclusive};

use crate::{
    Bus, BusAddr, Error, Tag,
    support::{
        claim::LockedRanges,
        heap::try_push,
        range_tree::{Node, RangeTree},
    },
};

/// A map whose worst case is larger takes its range on demand.
const LARGEST_PREPARED_RANGE: u64 = 64 << 20;
/// Devices that can go above this leave the space below it to those that cannot.
const LOW_SPACE: u64 = 1 << 32;

/// A map's range.
#[derive(Default)]
pub(crate) struct Iova {
    base: Cell<u64>,
    size: Cell<u64>,
    /// How much of it may be mapped now.
    mapped: Cell<usize>,
}

impl Iova {
    pub(super) fn base(&self) -> u64 {
        self.base.get()
    }

    pub(super) fn size(&self) -> u64 {
        self.size.get()
    }

    pub(super) fn note_mapped(&self, len: usize) {
        self.mapped.set(len);
    }

    /// Takes a range for the tag's largest load.
    pub(crate) fn prepare(&self, tag: &Tag) -> Result<(), Error> {
        let (limits, page_size) = (tag.limits(), tag.bus().page_size() as u64);
        let worst_case = || {
            // Each segment may start late in a page and end early in one, or wait for its alignment.
            let slack = page_size.checked_add(tag.alignment().max(page_size))?;
            let gaps = slack.checked_mul(limits.prepared_segments()? as u64 - 1)?;
            let bytes = (limits.prepared_size()? as u64).next_multiple_of(page_size);
            gaps.checked_add(bytes + page_size)
        };
        match worst_case().filter(|&size| size <= LARGEST_PREPARED_RANGE) {
            Some(size) => self.ensure(tag, size),
            None => Ok(()),
        }
    }

    /// Makes the range at least `size` bytes long. Nothing may be mapped in it.
    pub(crate) fn ensure(&self, tag: &Tag, size: u64) -> Result<(), Error> {
        if size <= self.size() {
            return Ok(());
        }
        let spare = self.surrender(tag).map_or_else(Node::spare, Ok)?;
        let (bus, limits) = (tag.bus(), tag.limits());
        let shape = limits.shape(size, bus.page_size());
        let place = |first, last| tag.place(shape, first, last);
        let claim = |lowest, spare| bus.claim(shape, lowest..=limits.excludes_above, spare, place);
        let high = match limits.reaches_up_to > LOW_SPACE {
            true => claim(LOW_SPACE, spare),
            false => Err(spare),
        };
        let base = high.or_else(|spare| claim(0, spare));
        self.base.set(base.or(Err(Error::Exhausted {
            resource: "IOMMU addresses in the device's reach",
            limit: limits.reaches_up_to,
        }))?);
        self.size.set(size);
        Ok(())
    }

    pub(crate) fn unmap(&self, tag: &Tag) {
        let (Some(iommu), len @ 1..) = (tag.bus().iommu(), self.mapped.take()) else {
            return;
        };
        // Until the unmap is known to be done the range is given up, so a failure retires it.
        let size = self.size.take();
        // SAFETY: the range is this map's own.
        match unsafe { iommu.unmap(BusAddr(self.base()), len) } {
            Ok(()) => self.size.set(size),
            Err(_) => tag.bus().lock().pool.count_failed_unmap(),
        }
    }

    /// Gives the range back to the domain, and returns its node. Nothing may be mapped in it.
    pub(crate) fn surrender(&self, tag: &Tag) -> Option<Box<Node>> {
        (self.size.take() != 0).then(|| tag.bus().with(|iovas| iovas.remove(self.base())))?
    }
}

impl LockedRanges for Bus {
    fn with<T>(&self, work: impl FnOnce(&mut RangeTree) -> T) -> T {
        work(&mut self.lock().iovas)
    }
}

pub(crate) fn push_range(
    list: &mut Vec<(u64, u64)>,
    range: RangeInclusive<BusAddr>,
) -> Result<(), Error> {
    match range.is_empty() {
        true => Ok(()),
        false => try_push(list, (range.start().0, range.end().0)),
    }
}

/// A domain in which all is taken but what is `usable`, not `reserved`, and not the first page.
pub(crate) fn domain(
    mut usable: Vec<(u64, u64)>,
    reserved: &[(u64, u64)],
    page_size: u64,
) -> Result<RangeTree, Error> {
    let mut taken = RangeTree::default();
    let mut exclude = |first, last| {
        while let Some((first, last)) = taken.gap(first, last, 1) {
            taken.insert(first, last, Node::spare()?);
        }
        Ok::<_, Error>(())
    };
    exclude(0, page_size - 1)?;
    (reserved.iter()).try_for_each(|&(first, last)| exclude(first, last))?;
    usable.sort_unstable();
    let mut covered = 0;
    for (first, last) in usable {
        if first > covered {
            exclude(covered + 1, first - 1)?;
        }
        covered = covered.max(last);
    }
    if covered != u64::MAX {
        exclude(covered + 1, u64::MAX)?;
    }
    Ok(taken)
}
