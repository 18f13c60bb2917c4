//! The syncs: in which order bytes are copied, cache lines maintained, and barriers placed.
//!
//! | Sync | Copies | Then maintains | Then |
//! |---|---|---|---|
//! | PREWRITE | In | Clean | Barrier |
//! | A load's first PREREAD | In, so a short write leaves the other bytes as they were | Clean and invalidate | Barrier |
//! | A later PREREAD | Nothing: the device may have written since the POSTREAD | Invalidate | Barrier |
//! | POSTREAD | Out, after a barrier, an invalidation and another barrier | | |
//!
//! Only the sync of a bounced load changes anything in the map, so threads may sync others at once.

use core::{ops::Range, ptr};

use super::{life::RawMap, storage::State};
use crate::{
    base::{BusAddr, Error, SyncOps},
    event::{Operation, Site},
    plan::Records,
    port::{CacheOp, Run},
    support::{at_most, overlap},
    tag::Tag,
};

/// Every byte of a load.
pub(crate) const ALL: Range<usize> = 0..usize::MAX;

/// A sync, as a caller asks for it.
#[derive(Clone, Copy)]
pub(crate) struct SyncRequest {
    pub(crate) ops: SyncOps,
    /// Whether the safe API asks. The CPU has then had the whole buffer, so each PREREAD keeps what it
    /// has written. It gets the whole buffer back, so a POSTREAD leaves no stale line in any of it.
    pub(crate) is_safe: bool,
    /// Whether the device snoops, if the caller knows better than the tag.
    pub(crate) snoops: Option<bool>,
}

impl SyncRequest {
    pub(crate) fn new(ops: SyncOps, is_safe: bool) -> Self {
        let snoops = None;
        Self {
            ops,
            is_safe,
            snoops,
        }
    }
}

impl RawMap {
    /// Syncs those of `bytes` that the load has.
    ///
    /// # Safety
    ///
    /// Nothing loads or unloads the map during the call, nor syncs it if it is bounced. No other thread
    /// writes the bytes, nor reads them if the device may have written them.
    #[inline(always)]
    pub(crate) unsafe fn sync_bytes(
        &self,
        request: SyncRequest,
        bytes: Range<usize>,
        site: Site,
    ) -> Result<(), Error> {
        let (state, ops) = (self.header().state.get(), request.ops);
        if state & (State::WATCHED | State::LOADED) != State::LOADED || !self.suits(request) {
            // SAFETY: the caller's conditions are this call's.
            return unsafe { self.alias().sync_watched(request, bytes, site) };
        }
        if !ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) {
            return Ok(());
        }
        match state == State::LOADED && request.snoops.is_none() {
            true => self.tag().platform().barrier(),
            // SAFETY: the caller's conditions are this call's, and the map is loaded.
            false => unsafe { self.alias().apply(request, bytes) },
        }
        Ok(())
    }

    /// Whether the operations suit the load's direction. The safe API's always do.
    fn suits(&self, request: SyncRequest) -> bool {
        let reads = !request.is_safe && request.ops.intersects(SyncOps::READS);
        !reads || self.direction().device_writes()
    }

    /// The same, with the observer, or for a sync that is refused.
    ///
    /// # Safety
    ///
    /// As for `sync_bytes`.
    #[cold]
    unsafe fn sync_watched(
        &self,
        request: SyncRequest,
        bytes: Range<usize>,
        site: Site,
    ) -> Result<(), Error> {
        let is_clipped = request.is_safe || bytes == ALL;
        let end = if is_clipped { self.size() } else { usize::MAX };
        let operation = Operation::Sync {
            ops: request.ops,
            range: bytes.start..bytes.end.min(end),
            safe: request.is_safe,
        };
        self.observe(operation, Some(site), |admitted| match admitted {
            _ if !self.header().state.get().contains(State::LOADED) => Err(Error::NotLoaded),
            Err(Error::Unmapped { .. }) if !request.is_safe => admitted,
            _ if !self.suits(request) => Err(Error::WrongDirection),
            _ => {
                // SAFETY: the caller's conditions are this call's, and the map is loaded.
                unsafe { self.apply(request, bytes) };
                Ok(())
            }
        })
    }

    /// # Safety
    ///
    /// As for `sync_bytes`, and the map is loaded.
    #[inline(never)]
    unsafe fn apply(&self, request: SyncRequest, mut bytes: Range<usize>) {
        let (header, platform, ops) = (self.header(), self.tag().platform(), request.ops);
        let (state, records) = (header.state.get(), self.bounce_records());
        let is_cached = match request.snoops {
            Some(snoops) => !snoops && !header.is_coherent_memory.get(),
            None => state.contains(State::CACHED),
        };
        let is_first_read = state.contains(State::UNREAD) && ops.intersects(SyncOps::READS);
        if is_first_read {
            header.state.set(state - State::UNREAD);
        }
        // SAFETY: the map is loaded, and the caller keeps other threads away from the bytes. Lines are
        // discarded only for a load that the device may write, whose lines hold no other data.
        unsafe {
            let copy =
                |bytes: &Range<usize>, inwards| records.inspect(|it| copy(it, bytes, inwards));
            if ops.contains(SyncOps::POSTREAD) {
                platform.barrier();
                if is_cached {
                    // A device may write more than it says, and a stale line would change when evicted.
                    let is_whole = request.is_safe && !header.is_for_memory;
                    let lines = if is_whole { &ALL } else { &bytes };
                    self.maintain(CacheOp::Invalidate, lines, false);
                    platform.barrier();
                }
                copy(&bytes, false);
            }
            if !ops.intersects(SyncOps::PRE) {
                return;
            }

            let keeps_bytes = !ops.contains(SyncOps::FILL) && (request.is_safe || is_first_read);
            let mut copies = ops.contains(SyncOps::PREWRITE) || keeps_bytes;
            if is_first_read && bytes != ALL && bytes != (0..self.size()) {
                // No later PREREAD will copy, so this one does it for all the other ranges too.
                (copies, bytes) = (true, ALL);
            }
            copies.then(|| copy(&bytes, true));
            if is_cached {
                let op = match ops.contains(SyncOps::PREREAD) {
                    true if copies || request.is_safe => CacheOp::CleanAndInvalidate,
                    true => CacheOp::Invalidate,
                    false => CacheOp::Clean,
                };
                self.maintain(op, &bytes, op == CacheOp::Invalidate);
            }
            platform.barrier();
        }
    }

    /// Maintains the lines of the memory that the device sees. `spares_edges` cleans the first and last
    /// line of a run in place, if they also hold bytes outside the range.
    ///
    /// # Safety
    ///
    /// The map is loaded. For [`CacheOp::Invalidate`], nobody needs what the CPU has written to the lines.
    #[inline(never)]
    unsafe fn maintain(&self, op: CacheOp, bytes: &Range<usize>, spares_edges: bool) {
        let mut copies = self.bounce_records().map_or(&[][..], |it| &it.copies);
        let mut offset = 0;
        for segment in self.loaded_segments() {
            let (skip, len) = overlap(bytes, offset, segment.len).unwrap_or_default();
            let mut spares_edges = spares_edges;
            offset += segment.len;
            while let Some((_, later)) = copies.split_first().filter(|it| it.0.offset < offset) {
                (copies, spares_edges) = (later, false);
            }
            let (mut next, end) = (segment.addr.offset(skip), segment.addr.offset(skip + len));
            while next != end {
                // SAFETY: these bytes are loaded, and the caller answers for what is discarded.
                next = unsafe { maintain(self.tag(), op, next..end, spares_edges) };
            }
        }
    }
}

/// Maintains the first of `bytes` that are contiguous in memory, and returns where those end.
///
/// # Safety
///
/// As for [`RawMap::maintain`], whose bytes these are.
#[inline(never)]
unsafe fn maintain(tag: &Tag, op: CacheOp, bytes: Range<BusAddr>, spares_edges: bool) -> BusAddr {
    let (first, mut len) = (
        bytes.start,
        bytes.end.0.wrapping_sub(bytes.start.0) as usize,
    );
    let mut start = Some(tag.rules().reach.physical(first.0));
    if let Some(iommu) = &tag.bus().machine().iommu {
        len = at_most(len - 1, !first.0 & tag.limits().page_mask()) + 1;
        start = iommu.lookup(first);
    }
    let line_mask = usize::from(spares_edges) * (tag.limits().cache_line - 1);
    let head = len.min((first.0 as usize).wrapping_neg() & line_mask);
    let (tail, edge) = (
        head + ((len - head) & !line_mask),
        CacheOp::CleanAndInvalidate,
    );
    for (op, from, to) in [(edge, 0, head), (op, head, tail), (edge, tail, len)] {
        let run = start.and_then(|it| Run::new(it.offset(from), to - from));
        // SAFETY: these bytes are among the caller's, and cleaning loses nothing.
        run.inspect(|&run| unsafe { tag.platform().maintain(op, run) });
    }
    first.offset(len)
}

/// Copies `bytes` of a load into its bounce space, or out of it.
///
/// # Safety
///
/// The records are those of a loaded map, and no other thread uses those of the caller's bytes.
#[inline(never)]
unsafe fn copy(records: &Records, bytes: &Range<usize>, inwards: bool) {
    for copy in records.copies.iter() {
        let (skip, len) = overlap(bytes, copy.offset, copy.len as usize).unwrap_or_default();
        let block = records.blocks[copy.block as usize].memory;
        let original = ptr::with_exposed_provenance_mut(copy.original + skip);
        let ends = [block.wrapping_add(copy.at as usize + skip), original];
        // SAFETY: the planner has put the copy within its block, whose pages are this load's alone. The
        // load's caller keeps the original valid, and writable if the device may write it.
        unsafe {
            ends[usize::from(inwards)].copy_to_nonoverlapping(ends[usize::from(!inwards)], len)
        };
    }
}
