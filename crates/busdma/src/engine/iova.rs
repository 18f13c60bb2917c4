//! The addresses of an IOMMU domain.
//!
//! A map takes a range for its largest load when it is created, and keeps it. So a load searches
//! nothing, takes no lock and cannot run out, and no address is used again before its unmap is done.

use alloc::vec::Vec;
use core::{cell::Cell, ops::RangeInclusive};

use crate::{
    BusAddr, Error, Tag,
    support::{free_ranges::FreeRanges, heap::try_vec},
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
        self.surrender(tag);
        let bus = tag.bus();
        let shape = tag.limits().shape(size, bus.page_size());
        let mut shared = bus.lock();
        while let Some(capacity) = shared.iovas.wanted_capacity() {
            drop(shared);
            let storage = try_vec(capacity)?;
            let spare = bus.lock().iovas.grow(storage);
            drop(spare);
            shared = bus.lock();
        }
        let mut take_from = |lowest: u64| {
            let place = |first: u64, last| tag.place(shape, first.max(lowest), last);
            shared.iovas.take(size, place)
        };
        let high = (tag.limits().reaches_up_to > LOW_SPACE).then(|| take_from(LOW_SPACE));
        let base = high.flatten().or_else(|| take_from(0));
        self.base.set(base.ok_or(Error::Exhausted {
            resource: "IOMMU addresses in the device's reach",
            limit: tag.limits().reaches_up_to,
        })?);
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
        if unsafe { iommu.unmap(BusAddr(self.base()), len) }.is_ok() {
            self.size.set(size);
        }
    }

    /// Gives the range back to the domain. Nothing may be mapped in it.
    pub(crate) fn surrender(&self, tag: &Tag) {
        if let size @ 1.. = self.size.take() {
            tag.bus().lock().iovas.give(self.base(), size);
        }
    }
}

pub(crate) fn push_range(
    list: &mut Vec<(u64, u64)>,
    range: RangeInclusive<BusAddr>,
) -> Result<(), Error> {
    let bytes = size_of::<(u64, u64)>();
    list.try_reserve(1)
        .map_err(|_| Error::OutOfMemory { bytes })?;
    if !range.is_empty() {
        list.push((range.start().0, range.end().0));
    }
    Ok(())
}

/// What is in some `usable` range and in no `reserved` one, without the first page.
pub(crate) fn free_space(
    mut usable: Vec<(u64, u64)>,
    mut reserved: Vec<(u64, u64)>,
    page_size: u64,
) -> Result<FreeRanges, Error> {
    usable.sort_unstable();
    reserved.sort_unstable();
    let mut free: Vec<(u64, u64)> = try_vec(usable.len() + reserved.len())?;
    let mut add = |first: u64, last: u64| match free.last_mut() {
        Some(previous) if previous.1 >= first - 1 => previous.1 = previous.1.max(last),
        _ => free.push((first, last)),
    };
    let mut lowest = Some(page_size);
    for (first, last) in usable {
        let mut next = lowest.map(|lowest| lowest.max(first));
        for &(hole_first, hole_last) in reserved.iter().filter(|hole| hole.0 <= last) {
            let Some(start) = next.filter(|&start| start <= hole_last) else {
                continue;
            };
            if start < hole_first {
                add(start, hole_first - 1);
            }
            next = hole_last.checked_add(1);
        }
        if let Some(start) = next.filter(|&start| start <= last) {
            add(start, last);
        }
        lowest = lowest.zip(last.checked_add(1)).map(|(a, b)| a.max(b));
    }
    Ok(FreeRanges::new(free))
}
