//! The driver's calls, as the bus tells of them.

use std::{mem, panic::Location, thread, time::Duration};

use busdma::{
    Error, TagId,
    observe::{Call, Observer, Operation},
    raw::RawMap,
};
use parking_lot::MutexGuard;

use super::{Checker, MapRecord, Site, State, TagRecord, Use, syncs::Sync};
use crate::{
    Kind,
    report::{self, Record},
    valgrind,
};

fn sync_of<'a>(call: &'a Call<'_>) -> Option<Sync<'a>> {
    let Operation::Sync {
        ops,
        ref range,
        safe,
        fill,
        ..
    } = call.operation
    else {
        return None;
    };
    let (map, site) = (call.map?, Site::of(call.location?));
    Some(Sync {
        map,
        ops,
        range,
        safe,
        fill,
        site,
    })
}

impl Observer for Checker {
    fn before(&self, call: &Call<'_>) -> Result<(), Error> {
        let mut state = self.0.state.lock();
        if let Some(map) = call.map {
            self.enter_map(&mut state, map, call);
            self.catch_up_with_devices(&mut state, map.id(), &call.operation);
        }
        if let Some(sync) = sync_of(call) {
            self.before_sync(&mut state, &sync);
            // Its bounce copies are not the driver's reads.
            valgrind::hush();
            let mapping = state
                .maps
                .get(&sync.map.id())
                .and_then(|it| it.mapping.as_ref());
            if let Some(freed) = mapping.filter(|it| it.was_freed()) {
                return Err(Error::Unmapped {
                    address: freed.physical[0].address,
                });
            }
        }
        match (&call.operation, call.map, call.location.map(Site::of)) {
            (Operation::Unload, Some(map), site) => state.unload(map, site),
            (Operation::Load, ..)
            | (
                Operation::Allocate {
                    may_sleep: false, ..
                },
                ..,
            ) => return self.admit(&mut state, call.location.map(Site::of)),
            (
                Operation::CreateTag | Operation::CreateMap | Operation::Allocate { .. },
                _,
                Some(site),
            ) => {
                state.check_may_sleep(site);
                return self.admit(&mut state, call.location.map(Site::of));
            }
            _ => {}
        }
        Ok(())
    }

    fn after(&self, call: &Call<'_>, outcome: Result<(), Error>) {
        // Asking takes the platform's lock, so the checker's must not be held.
        let lacks_space = matches!(
            outcome,
            Err(Error::WouldWait { .. } | Error::NoLockFunction)
        );
        let space = call
            .map
            .filter(|_| lacks_space)
            .and_then(|map| map.tag().bounce_space());
        let state = &mut *self.0.state.lock();
        match (&call.operation, call.map, call.location.map(Site::of)) {
            (Operation::CreateTag, _, Some(site)) if outcome.is_ok() && state.armed => {
                let record = TagRecord {
                    created_at: site,
                    refused_destroy: None,
                    process: std::process::id(),
                };
                state.tags.insert(call.tag, record);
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
        if let Some(sync) = sync_of(call) {
            valgrind::unhush();
            if outcome.is_ok() {
                state.after_sync(&sync);
            }
        }
        state.maintaining.remove(&thread::current().id());
        if let Some(record) = call.map.and_then(|map| state.maps.get_mut(&map.id())) {
            record.user = None;
        }
        self.0.map_left.notify_all();
    }

    fn leaked(&self, map: &RawMap) {
        self.0.state.lock().report_left_behind(map.id());
    }

    fn refused_destroy(
        &self,
        tag: TagId,
        map: Option<&RawMap>,
        location: &'static Location<'static>,
    ) {
        let State { maps, tags, .. } = &mut *self.0.state.lock();
        let refused = match map {
            Some(map) => maps.get_mut(&map.id()).map(|it| &mut it.refused_destroy),
            None => tags.get_mut(&tag).map(|it| &mut it.refused_destroy),
        };
        if let Some(refused) = refused {
            *refused = Some(Site::of(location));
        }
    }
}

impl Checker {
    /// Lets one thread at a time into a map, so that the mistake is reported and does no harm.
    fn enter_map(&self, state: &mut MutexGuard<'_, State>, map: &RawMap, call: &Call<'_>) {
        let me = thread::current().id();
        let mine = match call.operation {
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
            let Some((_, theirs)) = record.user.filter(|user| user.0 != me) else {
                record.user = Some((me, mine));
                return;
            };
            // Threads may work on different parts of DMA memory at once.
            let shared = record.is_memory && mine != Use::Other && theirs != Use::Other;
            if !(shared || mem::replace(&mut reported, true)) {
                let site = call
                    .location
                    .map(Site::of)
                    .or(record.load)
                    .unwrap_or(record.created_at);
                log.report(Kind::LockNotHeld, site, || {
                    ("two threads used one map at once".into(), record.notes())
                });
            }
            // A thread that has panicked inside a call never leaves it.
            if self
                .0
                .map_left
                .wait_for(state, Duration::from_secs(10))
                .timed_out()
            {
                return;
            }
        }
    }

    pub(crate) fn admit_allocation(&self, may_sleep: bool, site: Site) -> bool {
        let state = &mut *self.0.state.lock();
        if may_sleep {
            state.check_may_sleep(site);
        }
        may_sleep || self.admit(state, Some(site)).is_ok()
    }

    fn admit(&self, state: &mut State, site: Option<Site>) -> Result<(), Error> {
        state.operations += u64::from(state.armed);
        if let Some(site) = site.filter(|_| state.armed && report::is_listening()) {
            let nth = state.operations;
            let [first, second, last] = state.samples.entry(site).or_insert([nth; 3]);
            (*second, *last) = (if second == first { nth } else { *second }, nth);
        }
        if self.0.spec.fail_nth != Some(state.operations) {
            return Ok(());
        }
        // The failure may well end the process.
        report::send(|| Record::Operations(state.operations));
        Err(Error::Exhausted {
            resource: "allocations and loads under fail-nth",
            limit: state.operations - 1,
        })
    }

    fn add_map(&self, state: &mut State, map: &RawMap, created_at: Site, operation: &Operation) {
        let is_memory = matches!(operation, Operation::Allocate { .. });
        let what = if is_memory { "memory" } else { "map" };
        let track = self
            .0
            .trace
            .as_ref()
            .map(|trace| trace.track(&format!("{what} from {created_at}")));
        let spare = Default::default();
        let record = MapRecord {
            created_at,
            process: std::process::id(),
            tag: map.tag().id(),
            is_memory,
            self_ordered: matches!(
                operation,
                Operation::Allocate {
                    self_ordered: true,
                    ..
                }
            ),
            failure: None,
            refused_destroy: None,
            load: None,
            mapping: None,
            spare,
            user: None,
            track,
        };
        state.maps.insert(map.id(), record);
    }
}

impl State {
    fn check_may_sleep(&mut self, site: Site) {
        if self.armed && kthread::holds_mutex() {
            let message = "a call that may sleep was made with a mutex held";
            self.log
                .report(Kind::SleepUnderLock, site, || (message.into(), Vec::new()));
        }
    }
}
