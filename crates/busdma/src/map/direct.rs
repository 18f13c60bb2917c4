//! Buffers that need no map, as with FreeBSD's null map. It is for layers whose callers keep only an address.

use crate::{
    base::{BusAddr, Direction, SyncOps},
    port::{CacheOp, Run},
    tag::Tag,
};

impl Tag {
    /// Where the device finds `bytes`, if it is plain that they are one legal segment as they stand. There
    /// is then nothing to unload, and nothing is counted.
    ///
    /// `None` says to load them into a map. It is the answer on any bus that is confidential, or has an
    /// IOMMU or an observer.
    #[inline]
    pub fn direct_address(&self, bytes: *const [u8], direction: Direction) -> Option<BusAddr> {
        let (rules, start, len) = (self.rules(), bytes.cast::<u8>(), bytes.len());
        let ragged = (start.expose_provenance() | len) as u64 & rules.line_mask != 0;
        let refused = ragged && direction.device_writes() || len == 0 || len > self.max_size();
        if refused || self.bus().is_observed() {
            return None;
        }
        let run = (self.platform().translate(start, len)).filter(|run| run.len.get() >= len)?;
        rules.as_segment(run.start, len).map(BusAddr)
    }

    /// Syncs `len` bytes from `start`, for a device that snoops the caches if this tag's does.
    ///
    /// # Safety
    ///
    /// The bytes are allocated, and within a buffer that has a [`direct_address`](Self::direct_address) on
    /// this bus. For `POSTREAD`, the CPU has not written to their cache lines since the PRE sync.
    #[inline]
    pub unsafe fn sync_direct(&self, start: BusAddr, len: usize, ops: SyncOps) {
        let platform = self.platform();
        let start = self.rules().reach.physical(start.0);
        if let Some(run) = Run::new(start, len).filter(|_| !self.is_coherent()) {
            let op = match ops {
                _ if ops.contains(SyncOps::PREREAD) => CacheOp::CleanAndInvalidate,
                _ if ops.contains(SyncOps::PREWRITE) => CacheOp::Clean,
                _ if ops.contains(SyncOps::POSTREAD) => CacheOp::Invalidate,
                _ => return,
            };
            (op == CacheOp::Invalidate).then(|| platform.barrier());
            // SAFETY: the run is allocated, and its lines are discarded only where they are clean.
            unsafe { platform.maintain(op, run) };
        }
        platform.barrier();
    }
}
