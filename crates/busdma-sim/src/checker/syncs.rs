//! Syncs: where the CPU's bytes and the device's copy meet.
//!
//! On a coherent bus the sync itself moves the bytes. On one that is not, only the cache maintenance
//! that the sync asks for does, so the data also shows whether busdma asks for enough.

use std::{ops::Range, thread};

use busdma::{
    port::{CacheOp, Run},
    raw::{MapState, RawMap, SyncOps},
};

use super::{Checker, Site, State};
use crate::Kind;

impl Checker {
    pub(super) fn before_sync(
        &self,
        state: &mut State,
        map: &RawMap,
        ops: SyncOps,
        range: &Range<usize>,
        site: Site,
    ) {
        let State {
            maps,
            log,
            maintaining,
            ..
        } = state;
        let Some(record) = maps.get_mut(&map.id()) else {
            return;
        };
        if ops.intersects(SyncOps::PRE) && ops.intersects(SyncOps::POST) {
            log.report(Kind::MixedSync, site, || {
                (
                    "one sync has both PRE and POST operations".into(),
                    record.notes(),
                )
            });
        }
        let Some(mapping) = &mut record.mapping else {
            let message = match record.load {
                _ if map.state() == MapState::Loaded => return,
                Some(load) => format!(
                    "a map was synced while its load at {} was still deferred",
                    load
                ),
                None => "a map was synced while it was not loaded".into(),
            };
            return log.report(Kind::SyncUnloaded, site, || (message, record.notes()));
        };
        let refused = ops.intersects(SyncOps::PREREAD | SyncOps::POSTREAD)
            && !map.direction().device_writes();
        if mapping.coherent || refused {
            return;
        }
        mapping.import(log);
        mapping.judge_reads(ops, log);
        if log.checks && ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) {
            let conflicts = mapping.conflicts(range);
            if let Some(bytes) = conflicts.first() {
                let message =
                    format!("the CPU and the device both wrote bytes {bytes:?} after this PREREAD");
                let preread = mapping.history.last_preread.unwrap_or(site);
                log.report(Kind::WriteConflict, preread, || (message, mapping.notes()));
            }
            if !ops.contains(SyncOps::POSTREAD) {
                // The CPU's bytes are written back over the device's.
                conflicts
                    .iter()
                    .for_each(|bytes| mapping.history.unseen.remove(bytes));
            }
        }
        // A PREREAD happens to publish the CPU's changes, but does not make them fit to be read.
        if log.checks && ops & SyncOps::PRE == SyncOps::PREREAD {
            for readable in mapping.history.readable.inside(range) {
                mapping
                    .unpublished_changes(&readable)
                    .iter()
                    .for_each(|it| mapping.history.readable.remove(it));
            }
        }
        if !map.tag().is_coherent() {
            maintaining.insert(thread::current().id(), (map.id(), ops));
        } else if ops.contains(SyncOps::POSTREAD) {
            mapping.fetch(range);
        }
    }

    /// The cache is modelled byte by byte within the mapping that is being synced.
    pub(crate) fn maintain(&self, op: CacheOp, run: Run) {
        let State {
            maps, maintaining, ..
        } = &mut *self.0.state.lock();
        let Some((map, ops)) = maintaining.get(&thread::current().id()) else {
            return;
        };
        let Some(mapping) = maps.get_mut(map).and_then(|record| record.mapping.as_mut()) else {
            return;
        };
        for range in mapping.at_physical(run.start.0, run.start.offset(run.len.get()).0) {
            match op {
                CacheOp::Invalidate if ops.contains(SyncOps::POSTREAD) => mapping.fetch(&range),
                // Lines that a PREREAD discards count as having been evicted just before.
                _ => mapping.publish(&range),
            }
        }
    }
}

impl State {
    /// The POST sync of a transfer gives its buffer back to safe code.
    pub(super) fn note_pause(&mut self, map: &RawMap, ops: SyncOps) {
        let buffer = self.maps.get_mut(&map.id()).filter(|it| !it.is_memory);
        if let Some(mapping) = buffer.and_then(|record| record.mapping.as_mut()) {
            mapping.history.paused |= ops.intersects(SyncOps::POST);
        }
    }

    pub(super) fn after_sync(
        &mut self,
        map: &RawMap,
        ops: SyncOps,
        range: &Range<usize>,
        site: Site,
    ) {
        let Some(record) = self.maps.get_mut(&map.id()) else {
            return;
        };
        let Some(mapping) = record.mapping.as_mut() else {
            return;
        };
        mapping.history.last_sync = Some((ops, site));
        if mapping.coherent {
            return;
        }
        if ops.intersects(SyncOps::PRE) && map.tag().is_coherent() {
            mapping.publish(range);
        }
        let history = &mut mapping.history;
        if ops.intersects(SyncOps::PRE) {
            self.handovers += 1;
            (history.handover, history.paused) = (self.handovers, false);
        }
        if ops.contains(SyncOps::POSTREAD) {
            history.postreads += 1;
            history.postreads_since_preread += 1;
        }
        if ops.contains(SyncOps::PREWRITE) {
            history.readable.insert(range.clone());
            history.last_prewrite = Some(site);
        }
        if ops.contains(SyncOps::PREREAD) {
            history.writable.insert(range.clone());
            (history.last_preread, history.postreads_since_preread) = (Some(site), 0);
        }
        record.show(Some(if ops.intersects(SyncOps::PRE) {
            "device"
        } else {
            "CPU"
        }));
    }
}
