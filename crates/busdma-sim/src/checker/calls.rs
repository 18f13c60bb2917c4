//! The driver's calls, other than syncs.

use std::{mem, thread, time::Duration};

use busdma::{
    Direction, Error,
    observe::{Call, Observer, Operation},
    raw::{MapState, RawMap},
};
use parking_lot::MutexGuard;
use serde_json::json;

use super::{
    Checker, MapRecord, NO_LOCK, Site, State, Unloaded, Use,
    mapping::{Mapping, extend},
};
use crate::{
    Kind,
    layout::BUS_OFFSET,
    report::{self, Record},
    spec::Model,
};

/// How many unloads back a stray access is recognised as a use after unload.
const REMEMBERED_UNLOADS: usize = 1024;

impl Observer for Checker {
    fn before(&self, call: &Call<'_>) -> Result<(), Error> {
        let mut state = self.0.state.lock();
        if let Some(map) = call.map {
            self.enter_map(&mut state, map, call);
        }
        match (&call.operation, call.map, call.location.map(Site::of)) {
            (
                Operation::Sync {
                    ops, range, safe, ..
                },
                Some(map),
                Some(site),
            ) => {
                self.before_sync(&mut state, map, *ops, range, site);
                if *safe {
                    state.note_pause(map, *ops);
                }
            }
            (Operation::Unload, Some(map), site) => state.unload(map, site),
            (Operation::Load, ..)
            | (
                Operation::Allocate {
                    may_sleep: false, ..
                },
                ..,
            ) => return self.admit(&mut state),
            (
                Operation::CreateTag | Operation::CreateMap | Operation::Allocate { .. },
                _,
                Some(site),
            ) => {
                if state.armed && kthread::holds_mutex() {
                    let message = "a call that may sleep was made with a mutex held";
                    state
                        .log
                        .report(Kind::SleepUnderLock, site, || (message.into(), Vec::new()));
                }
                return self.admit(&mut state);
            }
            _ => {}
        }
        Ok(())
    }

    fn after(&self, call: &Call<'_>, outcome: Result<(), Error>) {
        let state = &mut *self.0.state.lock();
        match (&call.operation, call.map, call.location.map(Site::of)) {
            (Operation::CreateTag, _, Some(site)) if outcome.is_ok() && state.armed => {
                state.tags.insert(call.tag, site);
            }
            (Operation::DestroyTag, ..) => drop(state.tags.remove(&call.tag)),
            (Operation::CreateMap, Some(map), Some(site)) => self.add_map(state, map, site, false),
            (Operation::Allocate { .. }, Some(map), Some(site)) => {
                self.add_map(state, map, site, true)
            }
            (Operation::DestroyMap | Operation::Free, Some(map), _) => {
                drop(state.maps.remove(&map.id()))
            }
            (Operation::Load | Operation::Resume, Some(map), site) => {
                self.after_load(state, map, site, outcome)
            }
            (Operation::Sync { ops, range, .. }, Some(map), Some(site)) if outcome.is_ok() => {
                state.after_sync(map, *ops, range, site);
            }
            _ => {}
        }
        state.maintaining.remove(&thread::current().id());
        if let Some(record) = call.map.and_then(|map| state.maps.get_mut(&map.id())) {
            record.user = None;
        }
        self.0.map_left.notify_all();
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

    fn admit(&self, state: &mut State) -> Result<(), Error> {
        state.operations += u64::from(state.armed);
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

    fn add_map(&self, state: &mut State, map: &RawMap, created_at: Site, is_memory: bool) {
        let what = if is_memory { "memory" } else { "map" };
        let track = self
            .0
            .trace
            .as_ref()
            .map(|trace| trace.track(&format!("{what} from {created_at}")));
        let spare = Default::default();
        let record = MapRecord {
            created_at,
            is_memory,
            load: None,
            mapping: None,
            spare,
            user: None,
            track,
        };
        state.maps.insert(map.id(), record);
    }

    fn after_load(
        &self,
        state: &mut State,
        map: &RawMap,
        site: Option<Site>,
        outcome: Result<(), Error>,
    ) {
        let Some(record) = state.maps.get_mut(&map.id()) else {
            return;
        };
        let site = site.or(record.load).unwrap_or(record.created_at);
        let mut report = |kind, message: &str| {
            state
                .log
                .report(kind, site, || (message.into(), record.notes()))
        };
        match outcome {
            Err(Error::AlreadyLoaded) => {
                return report(Kind::DoubleLoad, "a map was loaded again without an unload");
            }
            Err(Error::NoLockFunction) => report(Kind::DeferredWithoutLock, NO_LOCK),
            _ => {}
        }
        record.load = outcome.is_ok().then_some(site);
        match map.state() {
            MapState::Loaded => record.show(Some("CPU")),
            MapState::Deferred => return record.show(Some("deferred")),
            _ => return record.show(None),
        }
        let Some(mut mapping) = self.describe(map, site) else {
            return;
        };
        mapping.copies = mem::take(&mut record.spare);
        mapping.allocate_copies(state.log.checks);
        mapping.share(self.0.memory.lock().shared.clone(), map.direction());
        let mut offset = 0;
        for segment in &mapping.segments {
            let end = segment.addr.offset(segment.len).0;
            let before_end = state.segments.range(..=(end, map.id())).rev();
            let mut before_end = before_end.skip_while(|(key, _)| key.0 == end);
            state.overlaps |= before_end
                .next()
                .is_some_and(|(key, &(len, _))| key.0 + len as u64 > segment.addr.0);
            state
                .segments
                .insert((segment.addr.0, map.id()), (segment.len, offset));
            state.longest_segment = state.longest_segment.max(segment.len);
            offset += segment.len;
        }
        record.mapping = Some(mapping);
        if let Some(track) = &record.track {
            map.bounces()
                .for_each(|it| track.mark("bounce", json!({ "offset": it.offset, "len": it.len })));
        }
    }

    /// Follows each segment as a device would: by bus address, and not by what the load was given.
    /// `None` if one is not memory, such as another device's registers. That mapping is not checked.
    fn describe(&self, map: &RawMap, loaded_at: Site) -> Option<Mapping> {
        let (mut physical, mut targets, mut originals) = (Vec::new(), Vec::new(), Vec::new());
        let (mut coherent, mut permitted, mut offset) = (true, Direction::Bidirectional, 0);
        let mut bounces = map.bounces().peekable();
        let memory = self.0.memory.lock();
        for segment in map.segments() {
            let (mut address, end) = (segment.addr.0, offset + segment.len);
            while offset < end {
                let (start, most) = match &self.0.iommu {
                    Some(iommu) => {
                        let (run, direction) = iommu
                            .entry(address)
                            .expect("a loaded segment is in the IOMMU");
                        permitted = direction;
                        (run.start.0, run.len.get())
                    }
                    None if self.0.spec.model == Model::Offset => {
                        (address.wrapping_sub(BUS_OFFSET), usize::MAX)
                    }
                    None => (address, usize::MAX),
                };
                let backing = memory.backing(start)?;
                while bounces.next_if(|it| it.offset + it.len <= offset).is_some() {}
                let (original, rest) = match bounces.peek().filter(|it| it.offset <= offset) {
                    Some(it) => (
                        it.original.expose_provenance() + (offset - it.offset),
                        it.offset + it.len - offset,
                    ),
                    None => (backing.host, usize::MAX),
                };
                let len = (end - offset).min(most).min(backing.len).min(rest);
                extend(&mut physical, start, len);
                extend(&mut targets, backing.host as u64, len);
                extend(&mut originals, original as u64, len);
                coherent &= backing.coherent;
                (address, offset) = (address + len as u64, offset + len);
            }
        }
        let (segments, history, copies) = (
            map.segments().to_vec(),
            Default::default(),
            Default::default(),
        );
        Some(Mapping {
            loaded_at,
            segments,
            permitted,
            physical,
            targets,
            originals,
            coherent,
            external: None,
            history,
            copies,
        })
    }
}

impl State {
    fn unload(&mut self, map: &RawMap, site: Option<Site>) {
        let Some(record) = self.maps.get_mut(&map.id()) else {
            return;
        };
        record.load = None;
        record.show(None);
        let Some(mut mapping) = record.mapping.take() else {
            return;
        };
        mapping.import(&mut self.log);
        let unloaded_at = site.unwrap_or(mapping.loaded_at);
        // A polled ring may be torn down with its last completion unread.
        let history = &mapping.history;
        let polled =
            history.postreads_since_preread > 1 || (record.is_memory && history.postreads > 0);
        if let Some(bytes) = history.unseen.first().filter(|_| !polled) {
            let message = format!(
                "the device wrote bytes {bytes:?}, and no POSTREAD followed before this unload"
            );
            self.log.report(Kind::MissingPostread, unloaded_at, || {
                (message, mapping.notes())
            });
        }
        for segment in &mapping.segments {
            self.segments.remove(&(segment.addr.0, map.id()));
        }
        record.spare = mapping.copies;
        self.unloaded.truncate(REMEMBERED_UNLOADS - 1);
        self.unloaded.push_front(Unloaded {
            segments: mapping.segments,
            loaded_at: mapping.loaded_at,
            unloaded_at,
        });
    }
}
