//! Placing a plan behind an IOMMU.
//!
//! A load takes one range of addresses. The runs that stay in place come first, at the offsets that the
//! planner gave them, and its bounce blocks follow.

use alloc::boxed::Box;
use core::{
    cell::Cell,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use triomphe::Arc;

use crate::{
    base::{BusAddr, Direction, Error, PhysAddr, Segment},
    iova::Domain,
    plan::{Records, Rules},
    port::{Iommu, Platform, Run},
    support::{Node, OnDrop},
};

/// What one map holds of a domain.
#[derive(Default)]
pub(crate) struct Mapping {
    /// Between loads, the node for its next range. A failed unmap leaves that in the tree for good.
    node: Option<Box<Node>>,
    /// The start of its range, and how many bytes from there may be mapped.
    range: Option<(u64, usize)>,
}

/// A planned load, whose blocks have their pages.
pub(crate) type Load<'a> = (&'a Rules, Direction, &'a mut [Segment], &'a mut Records);

/// A trait, so that only a kernel with an IOMMU links this file and the tree.
pub(crate) trait Translator: Send + Sync {
    fn prepare(&self, mapping: &mut Mapping) -> Result<(), Error>;

    /// Maps a load, and gives its segments in place and its blocks their addresses. If it fails, or the
    /// IOMMU panics, nothing stays mapped.
    ///
    /// # Safety
    ///
    /// The load's runs and blocks stay allocated until [`unmap`](Self::unmap), and `mapping` has no range.
    unsafe fn map(&self, mapping: &mut Mapping, load: Load) -> Result<(), Error>;

    fn unmap(&self, platform: &dyn Platform, mapping: &mut Mapping);

    fn failed_unmaps(&self) -> u64;
}

pub(crate) struct Translation {
    pub(crate) iommu: Arc<Box<dyn Iommu>>,
    pub(crate) domain: Domain,
    pub(crate) failed_unmaps: AtomicUsize,
}

/// Calls `visit` with each stretch of whole pages that a load maps, and its offset in the load's range.
/// Returns the length of that range, or `None` if one unmap could not cover it.
fn lay_out(
    rules: &Rules,
    records: &mut Records,
    mut visit: impl FnMut(u64, PhysAddr, u64, Option<&mut u64>) -> Result<(), Error>,
) -> Result<Option<u64>, Error> {
    let (limits, page_mask) = (&rules.limits, rules.limits.page_mask());
    let mut top = 0;
    for run in records.runs.iter() {
        top = (run.at + run.len as u64 + page_mask) & !page_mask;
        let first = run.at & !page_mask;
        visit(first, PhysAddr(run.start.0 & !page_mask), top - first, None)?;
    }
    for block in records.blocks.iter_mut() {
        let size = (u64::from(block.len) + page_mask) & !page_mask;
        let shape = limits.shape(size, limits.page_size);
        let Some(at) = shape.place(top, isize::MAX as u64) else {
            return Ok(None);
        };
        visit(at, PhysAddr(block.address), size, Some(&mut block.address))?;
        top = at + size;
    }
    Ok(Some(top))
}

impl Translator for Translation {
    fn prepare(&self, mapping: &mut Mapping) -> Result<(), Error> {
        Node::spare().map(|node| mapping.node = Some(node))
    }

    unsafe fn map(&self, mapping: &mut Mapping, load: Load) -> Result<(), Error> {
        let (platform, (rules, direction, segments, records)) = (load.0.platform, load);
        let exhausted = Error::Exhausted {
            resource: "IOMMU addresses in the device's reach",
            limit: rules.reach.up_to,
        };
        let size = lay_out(rules, records, |_, _, _, _| Ok(()))?.ok_or(exhausted)?;
        let shape = rules.limits.shape(size, rules.limits.page_size);
        let node = mapping.node.take().map_or_else(Node::spare, Ok)?;
        let taken = self.domain.take(platform, shape, &rules.reach, node);
        let base = (taken.map_err(|node| mapping.node = Some(node))).or(Err(exhausted))?;

        let mapped = Cell::new(0);
        let undo = OnDrop(|| {
            mapping.range = Some((base, mapped.get()));
            self.unmap(platform, mapping);
        });
        lay_out(rules, records, |at, start, len, address| {
            if let Some(run) = Run::new(start, len as usize) {
                // SAFETY: the range is this load's own, and offsets only rise, so nothing is mapped
                // there. The caller keeps the memory until the unmap.
                unsafe { self.iommu.map(BusAddr(base + at), run, direction) }?;
            }
            mapped.set((at + len) as usize);
            address.into_iter().for_each(|it| *it = base + at);
            Ok(())
        })?;
        undo.disarm();
        mapping.range = Some((base, mapped.get()));
        // Bounced segments are given their addresses afresh, from their blocks.
        (segments.iter_mut()).for_each(|it| it.addr.0 = it.addr.0.wrapping_add(base));
        Ok(())
    }

    fn unmap(&self, platform: &dyn Platform, mapping: &mut Mapping) {
        let Some((start, len)) = mapping.range.take() else {
            return;
        };
        // SAFETY: the range is this load's own.
        if len == 0 || unsafe { self.iommu.unmap(BusAddr(start), len) }.is_ok() {
            mapping.node = self.domain.give_back(platform, start);
        } else {
            self.failed_unmaps.fetch_add(1, Relaxed);
        }
    }

    fn failed_unmaps(&self) -> u64 {
        self.failed_unmaps.load(Relaxed) as u64
    }
}
