//! The driver's calls, as the bus tells of them.

use std::{cell::Cell, mem, panic::Location, thread, time::Duration};

use busdma::{
    Error, TagId,
    observe::{Call, Observer, Operation},
    raw::{RawMap, SyncOps},
};
use parking_lot::MutexGuard;

use super::state::{Simulator, State};
use crate::{
    checker::{
        leaks,
        load::Allocation,
        log::Account,
        records::{MapRecord, TagRecord, Use},
    },
    cpu,
    finding::{Kind, Severity},
    hardware::event::Sync,
    report::{self, Record},
    site::Site,
    threads,
};

thread_local! {
    static IS_SYNCING: Cell<bool> = const { Cell::new(false) };
}

fn sync_of<'a>(call: &Call<'a>, site: Option<Site>) -> Option<(&'a RawMap, Sync)> {
    let Operation::Sync {
        ops, range, safe, ..
    } = &call.operation
    else {
        return None;
    };
    let (map, size) = (call.map?, call.map?.size());
    let sync = Sync {
        ops: *ops & (SyncOps::PRE | SyncOps::POST),
        range: range.start.min(range.end).min(size)..range.end.min(size),
        safe: *safe,
        site: site?,
    };
    Some((map, sync))
}

impl Observer for Simulator {
    fn before(&self, call: &Call<'_>) -> Result<(), Error> {
        let site = call.location.map(Site::of);
        let (is_creation, may_sleep) = match call.operation {
            Operation::CreateTag | Operation::CreateMap => (true, true),
            Operation::Allocate { may_sleep, .. } => (true, may_sleep),
            _ => (false, false),
        };
        if let Some(site) = site.filter(|_| may_sleep) {
            self.check_may_sleep(site);
        }
        let sync = sync_of(call, site);
        // Devices poll before a POSTREAD and after a PRE sync, so that the sync covers what they do.
        if let Some((_, sync)) = &sync {
            if sync.ops.contains(SyncOps::POSTREAD) {
                self.barrier(|| sync.site);
            }
            IS_SYNCING.set(true);
        }
        let mut state = self.state.lock();
        if let Some(map) = call.map {
            self.enter_map(&mut state, map, &call.operation, site);
            self.catch_up_with_devices(&mut state, map.id(), &call.operation);
        }
        if let Some((map, sync)) = sync {
            self.before_sync(&mut state, map, &sync);
            // Its bounce copies are not the driver's reads.
            mem::forget(cpu::Hush::new());
            let view = state.mapping(map.id()).map(|it| &it.view);
            if let Some(freed) = view.filter(|it| it.is_disconnected()) {
                return Err(Error::Unmapped {
                    address: freed.physical[0].address,
                });
            }
        }
        if let (Operation::Unload, Some(map)) = (&call.operation, call.map) {
            state.unload(map, site);
        } else if is_creation || call.operation == Operation::Load {
            return self.admit(&mut state, site);
        }
        Ok(())
    }

    fn after(&self, call: &Call<'_>, outcome: Result<(), Error>) {
        // Asking takes the platform's lock, so the checker's must not be held.
        let space = match (outcome, call.map) {
            (Err(Error::WouldWait { .. } | Error::NoLockFunction), Some(map)) => {
                map.tag().bounce_space()
            }
            _ => None,
        };
        let (site, mut guard) = (call.location.map(Site::of), self.state.lock());
        let state = &mut *guard;
        match (&call.operation, call.map, site) {
            (Operation::CreateTag, _, Some(site)) if outcome.is_ok() && state.armed => {
                let record = TagRecord {
                    created_at: site,
                    refused_destroy: None,
                    process: std::process::id(),
                };
                state.tags.insert(call.tag, record);
            }
            (Operation::CreateTag, _, Some(site)) => {
                if let Err(error @ Error::InvalidArgument { .. }) = outcome {
                    let message = format!("a tag was refused with {}: {error}", error.errno());
                    (state.log).add(Severity::Warning, Kind::RefusedTag, site, || {
                        Account::new(message, Vec::new())
                    });
                }
            }
            (Operation::DestroyTag, ..) => drop(state.tags.remove(&call.tag)),
            (Operation::CreateMap | Operation::Allocate { .. }, Some(map), Some(site)) => {
                self.add_map(state, map, site, &call.operation)
            }
            (Operation::DestroyMap | Operation::Free, Some(map), _) => {
                drop(state.maps.remove(&map.id()))
            }
            (Operation::Load | Operation::Resume, Some(map), site) => {
                self.after_load(state, map, site, outcome, space)
            }
            _ => {}
        }
        let sync = sync_of(call, site);
        if let (Some((map, sync)), Operation::Sync { range, .. }) = (&sync, &call.operation) {
            cpu::Hush::end();
            IS_SYNCING.set(false);
            if outcome.is_ok() {
                state.after_sync(map, sync, range);
            }
        }
        state.maintaining.remove(&thread::current().id());
        if let Some(record) = call.map.and_then(|map| state.maps.get_mut(&map.id())) {
            record.user = None;
        }
        self.map_left.notify_all();
        drop(guard);
        if let Some((_, sync)) = sync.filter(|it| it.1.ops.intersects(SyncOps::PRE)) {
            self.barrier(|| sync.site);
        }
    }

    fn leaked(&self, map: &RawMap) {
        let state = &mut *self.state.lock();
        if let Some(record) = state.maps.get(&map.id()) {
            leaks::report_left_behind(record, &state.tags, &mut state.log);
        }
    }

    fn refused_destroy(
        &self,
        tag: TagId,
        map: Option<&RawMap>,
        location: &'static Location<'static>,
    ) {
        let State { maps, tags, .. } = &mut *self.state.lock();
        let refused = match map {
            Some(map) => maps.get_mut(&map.id()).map(|it| &mut it.refused_destroy),
            None => tags.get_mut(&tag).map(|it| &mut it.refused_destroy),
        };
        if let Some(refused) = refused {
            *refused = Some(Site::of(location));
        }
    }
}

impl Simulator {
    /// The bus asks for a barrier. A sync's is made outside the sync.
    pub(super) fn platform_barrier(&self) {
        cpu::note_barrier();
        if !IS_SYNCING.get() {
            self.barrier(Site::somewhere);
        }
    }

    /// Lets one thread at a time into a map, so that the mistake is reported and does no harm.
    fn enter_map(
        &self,
        state: &mut MutexGuard<'_, State>,
        map: &RawMap,
        operation: &Operation,
        site: Option<Site>,
    ) {
        let mine = match operation {
            Operation::Access { .. } => Use::Access,
            Operation::Sync { .. } => Use::Sync,
            _ => Use::Other,
        };
        let mut reported = false;
        loop {
            let State { maps, log, .. } = &mut **state;
            let Some(record) = maps.get_mut(&map.id()) else {
                return;
            };
            let site = site.or(record.loaded_at).unwrap_or(record.created_at);
            let Some(theirs) = record.other_use() else {
                record.user = Some((thread::current(), mine, site));
                return;
            };
            // Threads may work on different parts of DMA memory at once.
            let shared = record.memory.is_some() && mine != Use::Other && theirs != Use::Other;
            if !(shared || mem::replace(&mut reported, true)) {
                let message = "two threads used one map at once";
                let notes = record.clash().into_iter().chain(record.notes()).collect();
                log.report(Kind::LockNotHeld, site, || Account::new(message, notes));
            }
            // A thread that has panicked inside a call never leaves it.
            let wait = self.map_left.wait_for(state, Duration::from_secs(10));
            if wait.timed_out() {
                return;
            }
        }
    }

    pub(crate) fn admit_allocation(&self, may_sleep: bool, site: Site) -> bool {
        if may_sleep {
            self.check_may_sleep(site);
        }
        may_sleep || self.admit(&mut self.state.lock(), Some(site)).is_ok()
    }

    fn check_may_sleep(&self, site: Site) {
        if self.state.lock().armed && self.is_checking() {
            threads::check_may_sleep(self, site);
        }
    }

    fn admit(&self, state: &mut State, site: Option<Site>) -> Result<(), Error> {
        state.operations += u64::from(state.armed);
        if let Some(site) = site.filter(|_| state.armed && report::is_listening()) {
            let nth = state.operations;
            let [first, second, last] = state.samples.entry(site.key()).or_insert([nth; 3]);
            (*second, *last) = (if second == first { nth } else { *second }, nth);
        }
        if self.spec.fail_nth != Some(state.operations) {
            return Ok(());
        }
        state.log.failed_call = site;
        // The failure may well end the process.
        site.iter()
            .for_each(|it| report::send(|| Record::Failed(it.to_string())));
        report::send(|| Record::Operations(state.operations));
        Err(Error::Exhausted {
            resource: "allocations and loads under fail-nth",
            limit: state.operations - 1,
        })
    }

    fn add_map(&self, state: &mut State, map: &RawMap, created_at: Site, operation: &Operation) {
        let memory = match *operation {
            Operation::Allocate { self_ordered, .. } => Some(Allocation {
                site: created_at,
                self_ordered,
            }),
            _ => None,
        };
        let what = memory.map_or("map", |_| "memory");
        let record = MapRecord {
            created_at,
            process: std::process::id(),
            tag: map.tag().id(),
            memory,
            failure: None,
            refused_destroy: None,
            loaded_at: None,
            load: None,
            user: None,
            track: (self.trace.as_ref()).map(|it| it.track(&format!("{what} from {created_at}"))),
        };
        state.maps.insert(map.id(), record);
    }
}
