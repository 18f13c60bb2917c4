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
    base::{Error, SyncOps},
    event::{Operation, Site},
    plan::Records,
    port::{CacheOp, Run},
    support::{at_most, overlap},
};

/// Every byte of a load.
pub(crate) const ALL: Range<usize> = 0..usize::MAX;

/// Who asks for a sync.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Api {
    /// The CPU has had the whole buffer, so each PREREAD keeps what it has written. It gets the whole buffer
    /// back, so a POSTREAD leaves no stale line in any of it. The map is loaded, and the operations suit it.
    Safe,
    Explicit,
    /// The explicit API, for a caller that knows better than the tag whether the device snoops.
    Snooping(bool),
}

/// A sync, as a caller asks for it.
type Request = (Api, SyncOps);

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
        (api, ops): Request,
        bytes: Range<usize>,
        site: Site,
    ) -> Result<(), Error> {
        let (state, is_safe) = (self.header().state.get(), api == Api::Safe);
        let suits = is_safe || self.suits(ops);
        if state == State::LOADED && suits && api != Api::Snooping(false) {
            let is_ordered = ops.intersects(SyncOps::PRE | SyncOps::POSTREAD);
            is_ordered.then(|| self.tag().platform().barrier());
        } else if !self.is_watched() && suits && (is_safe || state.contains(State::LOADED)) {
            // SAFETY: the caller's conditions are this call's, and the map is loaded.
            unsafe { self.apply((api, ops), bytes) };
        } else {
            // SAFETY: the caller's conditions are this call's.
            return unsafe { self.alias().sync_watched((api, ops), bytes, site) };
        }
        Ok(())
    }

    /// Whether the operations suit the load's direction.
    fn suits(&self, ops: SyncOps) -> bool {
        !ops.intersects(SyncOps::READS) || self.direction().device_writes()
    }

    /// The same, with the observer, or for a sync that is refused.
    ///
    /// # Safety
    ///
    /// As for `sync_bytes`.
    #[cold]
    unsafe fn sync_watched(
        &self,
        (api, ops): Request,
        bytes: Range<usize>,
        site: Site,
    ) -> Result<(), Error> {
        let safe = api == Api::Safe;
        let is_clipped = safe || bytes == ALL;
        let end = if is_clipped { self.size() } else { usize::MAX };
        let range = bytes.start..bytes.end.min(end);
        let operation = Operation::Sync { ops, range, safe };
        self.observe(operation, Some(site), |admitted| match admitted {
            _ if !self.header().state.get().contains(State::LOADED) => Err(Error::NotLoaded),
            Err(Error::Unmapped { .. }) if !safe => admitted,
            _ if !safe && !self.suits(ops) => Err(Error::WrongDirection),
            _ => {
                // SAFETY: the caller's conditions are this call's, and the map is loaded.
                unsafe { self.apply((api, ops), bytes) };
                Ok(())
            }
        })
    }

    /// # Safety
    ///
    /// As for `sync_bytes`, and the map is loaded.
    #[inline(always)]
    unsafe fn apply(&self, (api, ops): Request, mut bytes: Range<usize>) {
        let (header, platform, is_safe) = (self.header(), self.tag().platform(), api == Api::Safe);
        let (state, records) = (header.state.get(), self.bounce_records());
        let is_cached = match api {
            Api::Snooping(snoops) => !snoops && !header.is_coherent_memory.get(),
            _ => state.contains(State::CACHED),
        };
        let is_first_read =
            !is_safe && state.contains(State::UNREAD) && ops.intersects(SyncOps::READS);
        if is_first_read {
            header.state.set(state - State::UNREAD);
        }
        // SAFETY: the map is loaded, and the caller keeps other threads away from the bytes. Lines are
        // discarded only for a load that the device may write, whose lines hold no other data.
        unsafe {
            if ops.contains(SyncOps::POSTREAD) {
                platform.barrier();
                if is_cached {
                    // A device may write more than it says, and a stale line would change when evicted.
                    let is_whole = is_safe && !header.is_for_memory;
                    let lines = if is_whole { ALL } else { bytes.clone() };
                    self.alias().maintain(CacheOp::Invalidate, lines, false);
                    platform.barrier();
                }
                records.inspect(|it| copy::<false>(it, bytes.clone()));
            }
            if !ops.intersects(SyncOps::PRE) {
                return;
            }

            let keeps_bytes = !ops.contains(SyncOps::FILL) && (is_safe || is_first_read);
            let mut copies = ops.contains(SyncOps::PREWRITE) || keeps_bytes;
            if is_first_read && bytes != ALL && bytes != (0..self.size()) {
                // No later PREREAD will copy, so this one does it for all the other ranges too.
                (copies, bytes) = (true, ALL);
            }
            (records.filter(|_| copies)).inspect(|it| copy::<true>(it, bytes.clone()));
            if is_cached {
                let op = match ops.contains(SyncOps::PREREAD) {
                    true if copies || is_safe => CacheOp::CleanAndInvalidate,
                    true => CacheOp::Invalidate,
                    false => CacheOp::Clean,
                };
                self.alias().maintain(op, bytes, op == CacheOp::Invalidate);
            }
            platform.barrier();
        }
    }

    /// Maintains the lines of the memory that the device sees. `spares_edges` cleans the first and last
    /// line of a segment in place, if they also hold bytes outside the range.
    ///
    /// # Safety
    ///
    /// The map is loaded. For [`CacheOp::Invalidate`], nobody needs what the CPU has written to the lines.
    #[inline(never)]
    unsafe fn maintain(&self, op: CacheOp, bytes: Range<usize>, spares_edges: bool) {
        let (rules, mut offset) = (self.tag().rules(), 0);
        for (index, segment) in self.loaded_segments().iter().enumerate() {
            let (skip, mut left) = overlap(&bytes, offset, segment.len).unwrap_or_default();
            let spares_edges = spares_edges && !self.bounces_segment(index);
            let edge_mask = usize::from(spares_edges) * (rules.limits.cache_line - 1);
            let mut next = segment.addr.offset(skip);
            offset += segment.len;
            while left != 0 {
                let (mut start, mut len) = (Some(rules.reach.physical(next.0)), left);
                if let Some(iommu) = &rules.machine.iommu {
                    len = at_most(len - 1, !next.0 & rules.limits.page_mask()) + 1;
                    start = iommu.lookup(next);
                }
                let (op, len) = match (next.0 as usize).wrapping_neg() & edge_mask {
                    0 if len > edge_mask => (op, len & !edge_mask),
                    0 => (CacheOp::CleanAndInvalidate, len),
                    head => (CacheOp::CleanAndInvalidate, len.min(head)),
                };
                let run = start.and_then(|start| Run::new(start, len));
                // SAFETY: these bytes are loaded, and the caller answers for what is discarded.
                run.inspect(|&run| unsafe { rules.platform.maintain(op, run) });
                (next, left) = (next.offset(len), left - len);
            }
        }
    }

    #[inline(never)]
    fn bounces_segment(&self, index: usize) -> bool {
        let copies = self.bounce_records().map_or(&[][..], |it| &it.copies);
        (copies.binary_search_by_key(&index, |it| it.segment as usize)).is_ok()
    }
}

/// Copies `bytes` of a load into its bounce space, or out of it.
///
/// # Safety
///
/// The records are those of a loaded map, and no other thread uses those of the caller's bytes.
#[inline(never)]
unsafe fn copy<const INWARDS: bool>(records: &Records, bytes: Range<usize>) {
    for copy in records.copies.iter() {
        if let Some((skip, len)) = overlap(&bytes, copy.offset, copy.len as usize) {
            let at = |start: usize| ptr::with_exposed_provenance_mut::<u8>(start + skip);
            let mut ends = (at(copy.bounce), at(copy.original));
            INWARDS.then(|| ends = (ends.1, ends.0));
            // SAFETY: the planner has put the copy within its block, whose pages are this load's alone. The
            // load's caller keeps the original valid, and writable if the device may write it.
            unsafe { ends.0.copy_to_nonoverlapping(ends.1, len) };
        }
    }
}
