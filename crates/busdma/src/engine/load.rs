//! The general path: choose a plan, get what it needs, carry it out.

use core::cell::Cell;

use super::{
    direct::{self, Extent},
    packer::Packer,
    translated::{self, Mode},
    walk::Walk,
};
use crate::{
    BusAddr, Direction, Error, Tag,
    observe::{Cause, Decision, Observer},
    pool::Block,
    port::{CacheOp, Iommu, Run},
    raw::{RawMap, State},
    support::OnDrop,
};

/// The terms of one load.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) direction: Direction,
    /// The source is DMA memory, whose cache lines are its own.
    pub(crate) owns_lines: bool,
    /// The source needs no cache maintenance on any bus.
    pub(crate) coherent: bool,
}

impl Request {
    /// Whether cache lines that are shared with other data must be bounced.
    #[inline]
    pub(super) fn guards_lines(self, tag: &Tag) -> bool {
        self.direction.device_writes() && !tag.is_coherent() && !self.owns_lines
    }
}

impl From<Direction> for Request {
    #[inline]
    fn from(direction: Direction) -> Self {
        Self {
            direction,
            owns_lines: false,
            coherent: false,
        }
    }
}

/// What measuring a load found. The map keeps it while the load waits.
#[derive(Clone, Copy, Default)]
pub(crate) struct Plan {
    /// Bounce pages.
    pub(crate) pages: u32,
    /// `None` to map through the IOMMU in place.
    extent: Option<Extent>,
    /// The IOMMU has it all mapped already.
    resident: bool,
    guard_lines: bool,
    pub(crate) coherent: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Loaded,
    /// The map is marked as deferred, and its owner must now queue it.
    MustWait,
}

/// A layout that meets the tag's limits.
struct Layout {
    extent: Option<Extent>,
    segments: usize,
    pages: usize,
    iova_span: u64,
}

impl RawMap {
    /// Loads an unloaded map. If it cannot be done now, `may_wait` says whether to wait.
    pub(crate) fn plan_and_load(
        &self,
        source: &mut dyn Walk,
        request: Request,
        may_wait: &dyn Fn(usize) -> Result<(), Error>,
    ) -> Result<Progress, Error> {
        let (inner, tag) = (self.inner(), self.tag());
        let len = source.total_len();
        // The sum saturates, so the largest length may stand for a larger one.
        let max = tag.max_size().min(usize::MAX - 1);
        if len > max {
            return Err(Error::TooLong { len, max });
        }
        inner.direction.set(request.direction);

        let guard_lines = request.guards_lines(tag);
        let layout = self.choose_layout(source, guard_lines)?;
        let stored = layout.segments <= inner.segments.capacity();
        inner.segments.ensure_capacity(layout.segments)?;
        let pages = layout.pages;
        let plan = Plan {
            pages: u32::try_from(pages).unwrap_or(u32::MAX),
            extent: layout.extent,
            resident: layout.iova_span == 0,
            guard_lines,
            coherent: request.coherent || tag.is_coherent(),
        };
        inner.plan.set(plan);

        let in_turn = !tag.must_keep_order();
        if in_turn && stored && pages == 0 && layout.iova_span == 0 {
            self.commit(layout.segments, 0, 0);
            return Ok(Progress::Loaded);
        }
        let mut ready = in_turn && (pages == 0 || self.acquire_block(pages).is_some());
        if !ready && pages != 0 {
            tag.ensure_block_possible(pages)?;
            // That may have grown the pool.
            ready = in_turn && self.acquire_block(pages).is_some();
        }
        let undo = OnDrop(|| self.release_resources());
        inner.iova.ensure(tag, layout.iova_span)?;
        undo.disarm();
        if ready {
            return self.carry_out(source).map(|()| Progress::Loaded);
        }
        may_wait(pages)?;
        inner.state.set(State::Deferred);
        Ok(Progress::MustWait)
    }

    /// Tries layouts in order of how much they bounce.
    fn choose_layout(&self, source: &mut dyn Walk, guard_lines: bool) -> Result<Layout, Error> {
        let (tag, bus) = (self.tag(), self.tag().bus());
        let observer = bus.observer();
        let mut ragged = None;
        let first_attempt = Cell::new(true);
        let attempt = || {
            if let (Some(observer), false) = (observer, first_attempt.take()) {
                observer.decided(&Decision::Retry);
            }
            observer
        };
        let measure = |source: &mut dyn Walk, extent, ragged: &mut _| {
            self.measure(source, extent, guard_lines, ragged, attempt())
        };
        let mut result = match bus.iommu() {
            Some(iommu) => {
                let mut pass =
                    translated::Pass::new(self, iommu, Mode::Resident, guard_lines, attempt());
                let fits = pass.run(source).is_ok() && pass.obstacle.is_none();
                let mut result = Ok(());
                if !fits {
                    pass =
                        translated::Pass::new(self, iommu, Mode::Measure, guard_lines, attempt());
                    result = pass.run(source);
                }
                ragged = pass.obstacle;
                result.map(|()| Layout {
                    extent: None,
                    segments: pass.packer.count(),
                    pages: 0,
                    iova_span: pass.span,
                })
            }
            None => measure(source, Extent::Least, &mut ragged),
        };
        let too_many = |result: &Result<_, _>| matches!(result, Err(Error::TooManySegments { .. }));
        let more = match bus.iommu() {
            Some(_) => Some(Extent::Everything),
            None => too_many(&result).then_some(Extent::Fragments),
        };
        if let (Some(extent), Some(_)) = (more, ragged) {
            result = measure(source, extent, &mut ragged);
        }
        if tag.limits().coalesce && too_many(&result) {
            result = measure(source, Extent::Coalesced, &mut ragged);
        }
        result
    }

    fn measure(
        &self,
        source: &mut dyn Walk,
        extent: Extent,
        guard_lines: bool,
        ragged: &mut Option<Cause>,
        observer: Option<&dyn Observer>,
    ) -> Result<Layout, Error> {
        let mut pass = direct::Pass::new(self, extent, guard_lines, observer);
        pass.ragged = *ragged;
        let result = pass.run(source);
        *ragged = pass.ragged;
        let (bus, pages) = (self.tag().bus(), pass.pages());
        result.map(|()| Layout {
            extent: Some(extent),
            segments: pass.packer.count(),
            pages,
            iova_span: bus
                .iommu()
                .map_or(0, |_| self.tag().block_shape(pages).size),
        })
    }

    /// Carries out the map's plan, now that it has its block. On failure it holds nothing.
    pub(crate) fn carry_out(&self, source: &mut dyn Walk) -> Result<(), Error> {
        let (inner, iommu) = (self.inner(), self.tag().bus().iommu());
        let plan = inner.plan.get();
        let undo = OnDrop(|| self.release_resources());
        if let (None, Some(iommu)) = (plan.extent, iommu) {
            let mode = if plan.resident {
                Mode::Resident
            } else {
                Mode::Map
            };
            let mut pass = translated::Pass::new(self, iommu, mode, plan.guard_lines, None);
            pass.run(source)?;
            self.check_as_planned(&pass.packer, pass.obstacle.is_none())?;
            self.commit(pass.packer.count(), 0, 0);
        } else {
            let extent = plan.extent.unwrap_or(Extent::Least);
            let mut pass = direct::Pass::new(self, extent, plan.guard_lines, None);
            if let Some(block) = (plan.pages != 0).then(|| inner.lease.block()).flatten() {
                let base = iommu.map_or(Ok(block.address()), |it| self.map_block(it, block))?;
                pass = pass.in_block(block, base);
            }
            pass.run(source)?;
            self.check_as_planned(&pass.packer, plan.pages != 0 || pass.copies == 0)?;
            self.commit(pass.packer.count(), pass.copies, pass.bounced_bytes);
        }
        undo.disarm();
        Ok(())
    }

    /// A source is a safe trait, so its second answer is not trusted to match its first.
    fn check_as_planned(&self, packer: &Packer<'_>, placed: bool) -> Result<(), Error> {
        let inner = self.inner();
        let stored = packer.count() <= inner.segments.capacity();
        (placed && stored && packer.offset() <= self.tag().max_size())
            .then_some(())
            .ok_or(Error::Inconsistent)
    }

    /// Returns the block's bus address.
    fn map_block(&self, iommu: &dyn Iommu, block: Block) -> Result<u64, Error> {
        let iova = &self.inner().iova;
        let run = Run::new(block.start(), block.size()).ok_or(Error::Inconsistent)?;
        // SAFETY: the block and the range are this load's own until the unload, and the range was
        // made large enough. The IOMMU shows the device whole pages, so other loads' bytes go first.
        unsafe {
            block.memory().write_bytes(0, block.size());
            if !self.tag().is_coherent() {
                (self.tag().platform()).maintain(CacheOp::Clean, run);
            }
            iommu.map(BusAddr(iova.base()), run, self.direction())?;
        }
        iova.note_mapped(block.size());
        Ok(iova.base())
    }

    fn commit(&self, segments: usize, copies: usize, bounced_bytes: usize) {
        let inner = self.inner();
        inner.segments.set_len(segments);
        inner.copies.set(copies as u32);
        inner.counters.count_load(segments);
        inner.counters.count_bounced(bounced_bytes);
        inner.state.set(State::Planned);
    }

    /// Gives back what a load on the general path holds.
    pub(crate) fn release_resources(&self) {
        self.inner().iova.unmap(self.tag());
        if self.inner().plan.get().pages != 0 {
            self.release_block();
        }
    }
}
