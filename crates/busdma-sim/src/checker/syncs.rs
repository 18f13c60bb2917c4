//! Syncs: where the CPU's bytes and the device's copy meet.
//!
//! On a coherent bus the sync itself moves the bytes. On one that is not, only the cache maintenance
//! that the sync asks for does, so the data also shows whether busdma asks for enough.

use std::{ops::Range, thread};

use busdma::{
    port::{CacheOp, Run},
    raw::{MapState, RawMap, SyncOps},
};

use super::{
    Checker, MapRecord, Site, State,
    help::Api,
    log::{Account, Log},
    mapping::Mapping,
    pieces::offsets_at,
};
use crate::{Kind, Severity};

/// One call of a sync.
pub(super) struct Sync<'a> {
    pub(super) map: &'a RawMap,
    pub(super) ops: SyncOps,
    pub(super) range: &'a Range<usize>,
    pub(super) safe: bool,
    pub(super) fill: bool,
    pub(super) site: Site,
}

impl Checker {
    pub(super) fn before_sync(&self, state: &mut State, sync: &Sync<'_>) {
        let (
            &Sync {
                map,
                ops,
                range,
                site,
                ..
            },
            log,
        ) = (sync, &mut state.log);
        let Some(record) = state.maps.get_mut(&map.id()) else {
            return;
        };
        if ops.intersects(SyncOps::PRE) && ops.intersects(SyncOps::POST) {
            let message = "one sync has both PRE and POST operations";
            log.report(Kind::MixedSync, site, || (message.into(), record.notes()));
        }
        let Some(mapping) = &mut record.mapping else {
            if map.state() != MapState::Loaded {
                self.report_unloaded(record, sync, log);
            }
            return;
        };
        if sync.safe {
            (mapping.api, mapping.strict) = (Api::Safe, None);
            mapping.relax_watch();
        }
        mapping.catch_up(&(0..mapping.len()), log);
        let refused = ops.intersects(SyncOps::PREREAD | SyncOps::POSTREAD)
            && !map.direction().device_writes();
        if !mapping.needs_syncs() || refused || mapping.was_freed() {
            return;
        }
        if mapping.checked {
            mapping.check_sync(sync, log);
        }
        if !(mapping.coherent || map.tag().is_coherent()) {
            state
                .maintaining
                .insert(thread::current().id(), (map.id(), ops));
        } else if ops.contains(SyncOps::POSTREAD) {
            mapping.fetch(range);
        }
        // The POST sync of a transfer gives its buffer back to safe code.
        mapping.history.paused |= sync.safe && !record.is_memory && ops.intersects(SyncOps::POST);
    }

    fn report_unloaded(&self, record: &MapRecord, sync: &Sync<'_>, log: &mut Log) {
        // Teardown loops do this to every map of a ring.
        let harmless = record.load.is_none() && !sync.ops.intersects(SyncOps::PRE);
        let severity = match harmless && !self.0.spec.strict {
            true => Severity::Warning,
            false => Severity::Error,
        };
        log.add(severity, Kind::SyncUnloaded, sync.site, || {
            let message = match record.load {
                Some(load) => format!("a map was synced while its load at {load} was still deferred"),
                None => "a map was synced while it was not loaded".into(),
            };
            let failed = record.failure.as_ref();
            Account {
                message,
                notes: failed.into_iter().flat_map(|it| it.notes()).chain(record.notes()).collect(),
                help: failed.map(|_| match Api::at(sync.site) {
                    Api::C => "look at the error that the callback is given, as well as at what the load returns",
                    _ => "look at the outcome of the load",
                }),
            }
        });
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
        let addresses = run.start.0..run.start.offset(run.len.get()).0;
        for range in offsets_at(&mapping.physical, addresses).collect::<Vec<_>>() {
            match op {
                CacheOp::Invalidate if ops.contains(SyncOps::POSTREAD) => mapping.fetch(&range),
                // Lines that a PREREAD discards count as having been evicted just before.
                _ => mapping.publish(&range),
            }
        }
    }
}

impl Mapping {
    /// After a POSTREAD of `range`.
    fn note_taken_back(&mut self, map: &RawMap, range: &Range<usize>) {
        // Safe code that takes back a part of a buffer does not want the rest.
        if self.history.paused {
            self.history.unseen.remove(&(0..self.len()));
        }
        // What bounce space held before has been copied out too, and is not the CPU's writing.
        if self.history.was_given_up && self.checked {
            for bounce in map.bounces() {
                let copied =
                    range.start.max(bounce.offset)..range.end.min(bounce.offset + bounce.len);
                if !copied.is_empty() {
                    self.remember(&copied);
                }
            }
        }
    }

    fn check_sync(
        &mut self,
        &Sync {
            ops, range, site, ..
        }: &Sync<'_>,
        log: &mut Log,
    ) {
        self.judge_reads(ops, range, log);
        self.check_strictly(ops, range, site, log);
        if ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) {
            let conflicts = self.conflicts(range);
            // In coherent memory the later write wins, as the driver meant it to.
            if let Some(bytes) = conflicts.first().filter(|_| !self.coherent) {
                let since = if self.api == Api::Safe {
                    "handed them over"
                } else {
                    "PREREAD"
                };
                let message =
                    format!("the CPU and the device both wrote bytes {bytes:?} after this {since}");
                let preread = self.history.last_preread.unwrap_or(site);
                log.report(Kind::WriteConflict, preread, || {
                    self.account(Kind::WriteConflict, message)
                });
            }
            if !ops.contains(SyncOps::POSTREAD) {
                // The CPU's bytes are written back over the device's.
                conflicts
                    .iter()
                    .for_each(|bytes| self.history.unseen.remove(bytes));
            }
        }
        // A PREREAD happens to publish the CPU's changes, but does not make them fit to be read.
        if ops & SyncOps::PRE == SyncOps::PREREAD {
            for readable in self.history.readable.inside(range) {
                let changes = self.unpublished_changes(&readable);
                changes
                    .iter()
                    .for_each(|it| self.history.readable.remove(it));
            }
        }
    }
}

impl State {
    pub(super) fn after_sync(
        &mut self,
        &Sync {
            map,
            ops,
            range,
            site,
            fill,
            ..
        }: &Sync<'_>,
    ) {
        let Some(record) = self.maps.get_mut(&map.id()) else {
            return;
        };
        let Some(mapping) = record.mapping.as_mut() else {
            return;
        };
        mapping.history.last_sync = Some((ops, site));
        mapping.history.synced_by = Some(thread::current().id());
        if !mapping.needs_syncs() {
            return;
        }
        if ops.intersects(SyncOps::PRE) {
            if map.tag().is_coherent() {
                mapping.publish(range);
            }
            if mapping.checked {
                mapping.remember(range);
                mapping.note_unset(range);
            }
            self.handovers += 1;
            (mapping.history.handover, mapping.history.paused) = (self.handovers, false);
        }
        if ops.contains(SyncOps::POSTREAD) {
            mapping.note_taken_back(map, range);
        }
        mapping.watch_sync(ops, range);
        let history = &mut mapping.history;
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
            history.was_given_up |= fill;
            (history.last_preread, history.postreads_since_preread) = (Some(site), 0);
        }
        record.show(Some(if ops.intersects(SyncOps::PRE) {
            "device"
        } else {
            "CPU"
        }));
    }
}
