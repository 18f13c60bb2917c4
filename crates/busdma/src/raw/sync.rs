//! The four syncs: bounce copies, cache maintenance and barriers.

use core::{
    ops::{Range, RangeBounds},
    panic::Location,
    ptr,
};

use super::{MapState, RawMap, State};
use crate::{
    BusAddr, Direction, Error, PhysAddr, Segment,
    observe::Operation,
    pool::{Block, Copy},
    port::{CacheOp, Platform, Run},
    support::within,
};

bitflags::bitflags! {
    /// What a sync does. As on the manual page, "read" and "write" are the driver's view of the
    /// transfer: in a read the device writes memory.
    ///
    /// Combine PRE operations or POST operations, not both.
    #[doc(alias = "bus_dmasync_op_t")]
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct SyncOps: u32 {
        /// Before the device writes memory.
        const PREREAD = 1;
        /// After the device has written memory, before the CPU reads it.
        const POSTREAD = 2;
        /// After the CPU has written memory, before the device reads it.
        const PREWRITE = 4;
        /// After the device has read memory.
        const POSTWRITE = 8;
    }
}

impl SyncOps {
    /// Both PRE operations, as for a ring.
    pub const PRE: Self = Self::PREREAD.union(Self::PREWRITE);
    /// Both POST operations.
    pub const POST: Self = Self::POSTREAD.union(Self::POSTWRITE);

    /// The operations that hand the bytes of a transfer to the device.
    #[inline]
    pub const fn before(direction: Direction) -> Self {
        match direction {
            Direction::ToDevice => Self::PREWRITE,
            Direction::FromDevice => Self::PREREAD,
            Direction::Bidirectional => Self::PRE,
        }
    }

    /// The operations that take them back.
    #[inline]
    pub const fn after(direction: Direction) -> Self {
        match direction {
            Direction::ToDevice => Self::POSTWRITE,
            Direction::FromDevice => Self::POSTREAD,
            Direction::Bidirectional => Self::POST,
        }
    }
}

const READ: SyncOps = SyncOps::PREREAD.union(SyncOps::POSTREAD);

impl RawMap {
    /// Syncs the whole mapping.
    ///
    /// # Errors
    ///
    /// [`Error::NotLoaded`] or [`Error::WrongDirection`].
    ///
    /// # Safety
    ///
    /// The caller has [exclusive use](super#one-user-at-a-time) of the map. No other thread writes
    /// the loaded bytes during the call. For `PREREAD` and `POSTREAD`, which may change them, nothing
    /// reads them either. A `POSTREAD` of bytes that have had no PRE sync since the load may leave
    /// them uninitialised.
    #[doc(alias = "bus_dmamap_sync")]
    #[inline]
    #[track_caller]
    pub unsafe fn sync(&self, ops: SyncOps) -> Result<(), Error> {
        // Only the common case is inlined, so that its caller needs few registers.
        let in_place = self.inner().state.get() == State::InPlace;
        if in_place && self.permits(ops) && self.sync_shortly(ops, false) {
            return Ok(());
        }
        self.sync_in_any_state(ops, Location::caller())
    }

    #[inline(never)]
    fn sync_in_any_state(
        &self,
        ops: SyncOps,
        location: &'static Location<'static>,
    ) -> Result<(), Error> {
        if self.permits(ops) && self.sync_shortly(ops, false) {
            return Ok(());
        }
        // Only an observer needs the size, and C's callbacks may have changed the segments otherwise.
        let observer = self.tag().bus().observer();
        let end = observer.map_or(usize::MAX, |_| self.size());
        self.sync_slowly(ops, 0..end, false, location)
    }

    #[inline]
    fn permits(&self, ops: SyncOps) -> bool {
        !ops.intersects(READ) || self.direction().device_writes()
    }

    /// Syncs some bytes, counted from the start of the load.
    ///
    /// Caches are maintained in whole lines. So on a bus that is not coherent, the CPU and the device
    /// cannot work on one line at the same time, unless the memory is coherent.
    ///
    /// # Errors
    ///
    /// As for [`sync`](Self::sync), and [`Error::OutOfRange`].
    ///
    /// # Safety
    ///
    /// As for `sync`, for the bytes of the mapping in the cache lines that `range` touches.
    #[track_caller]
    pub unsafe fn sync_range(
        &self,
        ops: SyncOps,
        range: impl RangeBounds<usize>,
    ) -> Result<(), Error> {
        let range = match self.state() {
            MapState::Loaded => within(range, self.size())?,
            _ => 0..0,
        };
        self.sync_slowly(ops, range, false, Location::caller())
    }

    /// Syncs the whole of a mapping that a short path loaded.
    #[inline(always)]
    pub(crate) fn sync_shortly(&self, ops: SyncOps, preserve: bool) -> bool {
        let state = self.inner().state.get();
        if state == State::InPlace {
            if ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) {
                self.tag().platform().barrier();
            }
            return true;
        }
        if state == State::Cached {
            if ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) {
                self.handle().apply(ops, &(0..usize::MAX), Some(preserve));
            }
            return true;
        }
        // The block is only ours to look at in this state.
        let Some(block) = (state == State::Bounced)
            .then(|| self.inner().lease.block())
            .flatten()
        else {
            return false;
        };
        // SAFETY: the load wrote one record, for the start of the block. The sync's caller lets us
        // read the loaded bytes, and write them for a POSTREAD.
        unsafe { (block.copies().read()).sync_whole(block, ops, self.tag().platform()) };
        true
    }

    /// For the `safe` API, a PREREAD keeps what the CPU has written, in case the device writes less.
    #[inline(never)]
    pub(crate) fn sync_slowly(
        &self,
        ops: SyncOps,
        range: Range<usize>,
        safe: bool,
        location: &'static Location<'static>,
    ) -> Result<(), Error> {
        let operation = Operation::Sync {
            ops,
            range: range.clone(),
            safe,
        };
        self.observe(operation, Some(location), |admitted| {
            if self.state() != MapState::Loaded {
                return Err(Error::NotLoaded);
            }
            if let (Err(Error::Unmapped { .. }), false) = (admitted, safe) {
                return admitted;
            }
            if !self.permits(ops) {
                return Err(Error::WrongDirection);
            }
            let inner = self.inner();
            let coherent = match inner.state.get() {
                State::Planned if self.copies().is_some() => self.tag().is_coherent(),
                State::Planned => inner.plan.get().coherent,
                state => state != State::Cached,
            };
            self.apply(ops, &range, (!coherent).then_some(safe));
            Ok(())
        })
    }

    /// `maintain` is `None` for coherent memory, and otherwise whether to preserve.
    fn apply(&self, ops: SyncOps, range: &Range<usize>, maintain: Option<bool>) {
        let platform = self.tag().platform();
        if ops.contains(SyncOps::POSTREAD) {
            platform.barrier();
            if maintain.is_some() {
                self.for_each_run(range, |run| self.maintain(CacheOp::Invalidate, run));
                platform.barrier();
            }
            // SAFETY: the sync's caller lets us write the loaded bytes.
            self.for_each_copy(range, |original, bounced, len| unsafe {
                ptr::copy_nonoverlapping(bounced, original, len);
            });
        }
        if ops.intersects(SyncOps::PRE) {
            // A PREREAD copies too, so that a short write leaves the rest of the buffer as it was.
            // SAFETY: the loaded bytes are readable until the unload.
            self.for_each_copy(range, |original, bounced, len| unsafe {
                ptr::copy_nonoverlapping(original, bounced, len);
            });
            if let Some(preserve) = maintain {
                self.hand_lines_to_device(ops, range, preserve);
            }
            platform.barrier();
        }
    }

    fn hand_lines_to_device(&self, ops: SyncOps, range: &Range<usize>, preserve: bool) {
        let block = self.copies().map(|(block, _)| block);
        let is_bounced = |run: Run| {
            block.is_some_and(|it| run.start.0.wrapping_sub(it.start().0) < it.size() as u64)
        };
        self.for_each_run(range, |run| {
            if !ops.contains(SyncOps::PREREAD) {
                self.maintain(CacheOp::Clean, run);
            } else if preserve || ops.contains(SyncOps::PREWRITE) || is_bounced(run) {
                self.maintain(CacheOp::CleanAndInvalidate, run);
            } else {
                self.discard_all_but_edges(run);
            }
        });
    }

    /// The bytes outside `run` that share its first and last line must reach memory.
    fn discard_all_but_edges(&self, run: Run) {
        let line_mask = self.tag().bus().cache_line() - 1;
        let len = run.len.get();
        let head = ((run.start.0 as usize).wrapping_neg() & line_mask).min(len);
        let tail = (len - head) & line_mask;
        for (op, offset, len) in [
            (CacheOp::CleanAndInvalidate, 0, head),
            (CacheOp::Invalidate, head, len - head - tail),
            (CacheOp::CleanAndInvalidate, len - tail, tail),
        ] {
            if let Some(part) = Run::new(run.start.offset(offset), len) {
                self.maintain(op, part);
            }
        }
    }

    fn maintain(&self, op: CacheOp, run: Run) {
        // SAFETY: the run is loaded memory. Lines are only discarded for a mapping that the device
        // may write, and such a mapping shares none with other data.
        unsafe { self.tag().platform().maintain(op, run) }
    }

    /// Visits the original and the bounced address of each stretch of bounced bytes in `range`.
    #[inline]
    fn for_each_copy(&self, range: &Range<usize>, visit: impl Fn(*mut u8, *mut u8, usize)) {
        let Some((block, copies)) = self.copies() else {
            return;
        };
        for copy in copies {
            if let Some((skip, len)) = overlap(range, copy.load_offset, copy.len as usize) {
                let bounced = block
                    .memory()
                    .wrapping_add(copy.block_offset as usize + skip);
                visit(copy.original().wrapping_add(skip), bounced, len);
            }
        }
    }

    /// Visits the memory that the device sees for `range`.
    fn for_each_run(&self, range: &Range<usize>, visit: impl Fn(Run)) {
        let mut offset = 0;
        for segment in self.segments() {
            if let Some((skip, len)) = overlap(range, offset, segment.len) {
                let addr = segment.addr.offset(skip);
                self.for_each_run_behind(Segment { addr, len }, &visit);
            }
            offset += segment.len;
        }
    }

    fn for_each_run_behind(&self, Segment { mut addr, mut len }: Segment, visit: &impl Fn(Run)) {
        let (bus, bus_offset) = (self.tag().bus(), self.tag().limits().bus_offset);
        let first_run = |addr: BusAddr, len: usize| match bus.iommu() {
            None => Run::new(PhysAddr(addr.0.wrapping_sub(bus_offset)), len),
            Some(iommu) => {
                let rest_of_page = bus.page_size() - (addr.0 as usize & (bus.page_size() - 1));
                Run::new(iommu.lookup(addr)?, len.min(rest_of_page))
            }
        };
        while let Some(run) = (len != 0).then(|| first_run(addr, len)).flatten() {
            visit(run);
            (addr, len) = (addr.offset(run.len.get()), len - run.len.get());
        }
    }
}

impl Copy {
    /// Syncs a coherent mapping that is this one record, at the start of `block`.
    ///
    /// # Safety
    ///
    /// The block is the caller's. The original bytes may be read, and written for a POSTREAD.
    #[inline(always)]
    pub(crate) unsafe fn sync_whole(
        self,
        block: Block,
        ops: SyncOps,
        platform: &(impl Platform + ?Sized),
    ) {
        if ops.contains(SyncOps::POSTREAD) {
            platform.barrier();
            // SAFETY: the caller's promise.
            unsafe { ptr::copy_nonoverlapping(block.memory(), self.original(), self.len as usize) };
        }
        if ops.intersects(SyncOps::PRE) {
            // SAFETY: the caller's promise.
            unsafe { ptr::copy_nonoverlapping(self.original(), block.memory(), self.len as usize) };
            platform.barrier();
        }
    }
}

/// How far into `len` bytes at `offset` their overlap with `range` starts, and how long it is.
#[inline]
fn overlap(range: &Range<usize>, offset: usize, len: usize) -> Option<(usize, usize)> {
    let (start, end) = (range.start.max(offset), range.end.min(offset + len));
    (start < end).then(|| (start - offset, end - start))
}
