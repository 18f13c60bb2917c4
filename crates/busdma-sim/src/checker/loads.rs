//! Loads and unloads: where a mapping begins and ends.

use std::mem;

use busdma::{
    BounceSpace, Direction, Error,
    raw::{MapState, RawMap, SyncOps},
};
use serde_json::json;

use super::{
    Checker, NO_LOCK, Site, State, failure::Failure, help::Api, mapping::Mapping, pieces::extend,
    strict::Strict,
};
use crate::{Kind, Severity, layout::BUS_OFFSET, spec::Model};

impl Checker {
    pub(super) fn after_load(
        &self,
        state: &mut State,
        map: &RawMap,
        site: Option<Site>,
        outcome: Result<(), Error>,
        space: Option<BounceSpace>,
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
        record.failure =
            (outcome.err()).map(|error| Failure::new(site, error, space, map.tag(), &state.tags));
        if let Some(failure) = record.failure.as_ref().filter(|it| it.is_inherited()) {
            (state.log).add(Severity::Warning, Kind::InheritedLimit, site, || {
                failure.account()
            });
        }
        match map.state() {
            MapState::Loaded => record.show(Some("CPU")),
            MapState::Deferred => return record.show(Some("deferred")),
            _ => return record.show(None),
        }
        let Some(mut mapping) = self.describe(map, site) else {
            return;
        };
        mapping.copies = mem::take(&mut record.spare);
        mapping.allocated_at = record.is_memory.then_some(record.created_at);
        mapping.checked = state.log.checks;
        if self.0.spec.strict && mapping.checked && !record.self_ordered {
            mapping.strict = Some(Strict::new(self.0.spec.cache_line as usize));
        }
        mapping.allocate_copies();
        if self.0.spec.watch_cpu && mapping.checked {
            mapping.start_watch(record.self_ordered, &mut state.log);
        }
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
        state.share(&self.0.memory.lock(), map.id());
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
                let (original, rest) = match bounces.peek() {
                    Some(it) if it.offset > offset => (backing.host, it.offset - offset),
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
        Some(Mapping {
            loaded_at,
            allocated_at: None,
            api: Api::at(loaded_at),
            segments: map.segments().to_vec(),
            direction: map.direction(),
            permitted,
            physical,
            targets,
            originals,
            coherent,
            checked: false,
            strict: None,
            watch: None,
            external: None,
            history: Default::default(),
            copies: Default::default(),
        })
    }
}

impl State {
    pub(super) fn unload(&mut self, map: &RawMap, site: Option<Site>) {
        let Some(record) = self.maps.get_mut(&map.id()) else {
            return;
        };
        record.load = None;
        record.show(None);
        let Some(mut mapping) = record.mapping.take() else {
            return;
        };
        mapping.end_watch(&mut self.log);
        mapping.unshare(map.id(), &mut self.log);
        mapping.judge_early_accesses(SyncOps::POST, &mut self.log);
        let unloaded_at = site.unwrap_or(mapping.loaded_at);
        // A polled ring may be torn down with its last completion unread.
        let history = &mapping.history;
        let polled =
            history.postreads_since_preread > 1 || (record.is_memory && history.postreads > 0);
        // A write to a paused buffer, or against the direction, has been reported as that.
        let reported = history.paused || !mapping.direction.device_writes();
        if let Some(bytes) = history
            .unseen
            .first()
            .filter(|_| mapping.checked && !(polled || reported))
        {
            let why = match mapping.api {
                Api::Safe => "which were not read",
                _ => "and no POSTREAD followed",
            };
            let message = format!("the device wrote bytes {bytes:?}, {why} before this unload");
            self.log.report(Kind::MissingPostread, unloaded_at, || {
                mapping.account(Kind::MissingPostread, message)
            });
        }
        for segment in &mapping.segments {
            self.segments.remove(&(segment.addr.0, map.id()));
        }
        record.spare = mem::take(&mut mapping.copies);
        self.remember_unload(mapping, unloaded_at);
    }
}
