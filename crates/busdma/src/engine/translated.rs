//! Planning a load through an IOMMU.

use super::{packer::Packer, walk::Walk};
use crate::{
    BusAddr, Direction, Error, PhysAddr,
    observe::{Cause, Observer},
    port::{Iommu, Run},
    raw::RawMap,
    source::Fragment,
    support::shape::align_up,
};

/// What a [`Pass`] does with each physical run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Uses the lasting mapping that the IOMMU has for it.
    Resident,
    /// Lays it out from address 0, and maps nothing.
    Measure,
    /// Lays it out in the map's IOVA range, and maps it.
    Map,
}

pub(super) struct Pass<'a> {
    map: &'a RawMap,
    iommu: &'a dyn Iommu,
    pub(super) packer: Packer<'a>,
    mode: Mode,
    direction: Direction,
    guard_lines: bool,
    /// Physically contiguous bytes that are not laid out yet: a start and a length.
    pending: (PhysAddr, usize),
    /// The IOVA space that is used or skipped, in whole pages.
    pub(super) span: u64,
    /// Why the bytes cannot stay where they are, if they cannot.
    pub(super) obstacle: Option<Cause>,
}

impl<'a> Pass<'a> {
    pub(super) fn new(
        map: &'a RawMap,
        iommu: &'a dyn Iommu,
        mode: Mode,
        guard_lines: bool,
        observer: Option<&'a dyn Observer>,
    ) -> Self {
        Self {
            map,
            iommu,
            packer: Packer::new(map.tag().limits(), &map.inner().segments, observer),
            mode,
            direction: map.direction(),
            guard_lines,
            pending: (PhysAddr(0), 0),
            span: 0,
            obstacle: None,
        }
    }

    pub(super) fn run(&mut self, source: &mut dyn Walk) -> Result<(), Error> {
        source.walk(&mut |fragment| self.add_fragment(fragment))?;
        self.flush()?;
        match self.obstacle {
            Some(_) => Ok(()),
            None => self.packer.check_count(),
        }
    }

    fn add_fragment(&mut self, mut rest: Fragment) -> Result<(), Error> {
        let tag = self.map.tag();
        if self.guard_lines && rest.shares_a_line(tag.bus().cache_line()) {
            self.obstacle = Some(Cause::CacheLine);
        }
        while !rest.is_empty() && self.obstacle.is_none() {
            let (start, len) = rest.first_run(tag.platform())?;
            if self.pending.0.0.checked_add(self.pending.1 as u64) != Some(start.0) {
                self.flush()?;
                self.pending.0 = start;
            }
            self.pending.1 += len;
            rest.split_off_front(len);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        let len = core::mem::take(&mut self.pending.1);
        let (Some(run), None) = (Run::new(self.pending.0, len), self.obstacle) else {
            return Ok(());
        };
        let address = match self.mode {
            Mode::Resident => self.resident_address(run),
            Mode::Measure | Mode::Map => Some(self.lay_out(run)?),
        };
        let Some(address) = address else {
            self.obstacle = Some(Cause::Gap);
            return Ok(());
        };
        let joins = self.packer.continues(address, false);
        if self.packer.push(address, len, false, joins)? != len {
            self.obstacle = Some(Cause::Alignment);
        }
        Ok(())
    }

    fn resident_address(&self, run: Run) -> Option<u64> {
        let first = self.iommu.resident(run, self.direction)?.0;
        let last = first.checked_add(run.len.get() as u64 - 1)?;
        self.map
            .tag()
            .obstacle(first, last)
            .is_none()
            .then_some(first)
    }

    /// Gives the run the next pages of IOVA space. Runs that meet at a page edge become contiguous.
    fn lay_out(&mut self, run: Run) -> Result<u64, Error> {
        let tag = self.map.tag();
        let page_size = tag.bus().page_size() as u64;
        let iova = &self.map.inner().iova;
        let base = if self.mode == Mode::Map {
            iova.base()
        } else {
            0
        };
        let lead = run.start.0 & (page_size - 1);
        let joins = lead == 0 && self.packer.continues(base.wrapping_add(self.span), false);
        let place = || {
            let first = align_up(self.span, if joins { 1 } else { tag.alignment() })?;
            let size = align_up(lead.checked_add(run.len.get() as u64)?, page_size)?;
            // One unmap must cover it all, gaps included.
            let end = usize::try_from(first.checked_add(size)?).ok()?;
            Some((first, size as usize, end as u64))
        };
        let (first, size, end) = place().ok_or(Error::OutOfMemory { bytes: usize::MAX })?;
        self.span = end;
        if self.mode == Mode::Map {
            let pages = Run::new(PhysAddr(run.start.0 - lead), size).filter(|_| end <= iova.size());
            let at = BusAddr(base.wrapping_add(first));
            // SAFETY: the range is the map's own and was unmapped so far, and the load's caller keeps
            // the memory until the unload.
            unsafe {
                self.iommu
                    .map(at, pages.ok_or(Error::Inconsistent)?, self.direction)?
            };
            iova.note_mapped(end as usize);
        }
        Ok(base + first + lead)
    }
}
