//! Syncs: where the CPU's bytes and the device's copy meet.
//!
//! On a coherent bus the sync itself moves the bytes. On one that is not, only the cache maintenance
//! that the sync asks for does, so the data also shows whether busdma asks for enough.

use std::{ops::Range, thread};

use busdma::{
    port::{CacheOp, Run},
    raw::{MapState, RawMap, SyncOps},
};

use super::state::{Simulator, State};
use crate::{
    checker::{
        help::Api,
        log::{Account, Log},
        records::MapRecord,
    },
    finding::{Kind, Severity},
    hardware::{
        event::{Event, Sync},
        pieces::offsets_at,
    },
};

impl Simulator {
    pub(super) fn before_sync(&self, state: &mut State, map: &RawMap, sync: &Sync) {
        let (ops, log) = (sync.ops, &mut state.log);
        let Some(record) = state.maps.get_mut(&map.id()) else {
            return;
        };
        if ops.intersects(SyncOps::PRE) && ops.intersects(SyncOps::POST) {
            let message = "one sync has both PRE and POST operations";
            log.report(Kind::MixedSync, sync.site, || {
                Account::new(message, record.notes())
            });
        }
        let Some(load) = &mut record.load else {
            if map.state() != MapState::Loaded {
                self.report_unloaded(record, sync, log);
            }
            return;
        };
        if !sync.safe {
            load.tell(Event::Touching(&load.mapping.view.whole()), log);
        }
        // The bus is about to refuse it.
        if ops.intersects(SyncOps::PREREAD | SyncOps::POSTREAD) && !map.direction().device_writes()
        {
            return;
        }
        load.tell(Event::Syncing(sync), log);
        if !map.tag().is_coherent() {
            (state.maintaining).insert(thread::current().id(), (map.id(), ops));
        } else if ops.contains(SyncOps::POSTREAD) {
            load.mapping.view.fetch(&sync.range);
        }
    }

    fn report_unloaded(&self, record: &MapRecord, sync: &Sync, log: &mut Log) {
        // Teardown loops do this to every map of a ring.
        let harmless = record.loaded_at.is_none() && !sync.ops.intersects(SyncOps::PRE);
        let severity = match harmless && !self.spec.strict {
            true => Severity::Warning,
            false => Severity::Error,
        };
        log.add(severity, Kind::SyncUnloaded, sync.site, || {
            let message = match record.loaded_at {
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
        let state = &mut *self.state.lock();
        let Some(&(map, ops)) = state.maintaining.get(&thread::current().id()) else {
            return;
        };
        let Some(view) = state.load(map).map(|(load, _)| &mut load.mapping.view) else {
            return;
        };
        let addresses = run.start.0..run.start.offset(run.len.get()).0;
        for range in offsets_at(&view.physical, addresses).collect::<Vec<_>>() {
            match op {
                CacheOp::Invalidate if ops.contains(SyncOps::POSTREAD) => view.fetch(&range),
                // Lines that a PREREAD discards count as having been evicted just before.
                _ => view.publish(&range),
            }
        }
    }
}

impl State {
    /// `asked` is the caller's own range.
    pub(super) fn after_sync(&mut self, map: &RawMap, sync: &Sync, asked: &Range<usize>) {
        let Some(record) = self.maps.get_mut(&map.id()) else {
            return;
        };
        if !sync.safe && *asked != sync.range {
            let size = map.size();
            let message = format!("bytes {asked:?} were synced, but the load has only {size}");
            let account = || Account::new(message, record.notes());
            self.log.report(Kind::SyncPastEnd, sync.site, account);
        }
        let Some(load) = &mut record.load else {
            return;
        };
        let hands_over = sync.ops.intersects(SyncOps::PRE);
        if hands_over {
            if map.tag().is_coherent() {
                load.mapping.view.publish(&sync.range);
            }
            self.handovers += 1;
            load.mapping.history.handover = self.handovers;
        }
        load.tell(Event::Synced(sync), &mut self.log);
        if load.mapping.needs_syncs() {
            record.show(Some(if hands_over { "device" } else { "CPU" }));
        }
    }
}
