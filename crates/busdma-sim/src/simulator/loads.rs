//! Loads and unloads: where a mapping begins and ends.

use busdma::{
    BounceSpace, Error,
    raw::{MapState, RawMap},
};
use serde_json::json;

use super::state::{Simulator, State};
use crate::{
    checker::{
        failure::{Failure, NO_LOCK, inherited_limits},
        load::Load,
        log::Account,
        rules::syncs::check_unload,
    },
    finding::{Kind, Severity},
    hardware::view::View,
    site::Site,
};

impl Simulator {
    pub(super) fn after_load(
        &self,
        state: &mut State,
        map: &RawMap,
        site: Option<Site>,
        outcome: Result<(), Error>,
        space: Option<BounceSpace>,
    ) {
        let (tags, log) = (&state.tags, &mut state.log);
        let Some(record) = state.maps.get_mut(&map.id()) else {
            return;
        };
        let site = site.or(record.loaded_at).unwrap_or(record.created_at);
        let mut report =
            |kind, message: &str| log.report(kind, site, || Account::new(message, record.notes()));
        match outcome {
            Err(Error::AlreadyLoaded) => {
                return report(Kind::DoubleLoad, "a map was loaded again without an unload");
            }
            Err(Error::NoLockFunction) => report(Kind::DeferredWithoutLock, NO_LOCK),
            _ => {}
        }
        record.loaded_at = outcome.is_ok().then_some(site);
        let created_at = |tag| tags.get(&tag).map(|it| it.created_at);
        record.failure = outcome.err().map(|error| {
            let inherited = inherited_limits(error, map.tag(), created_at);
            if !inherited.is_empty() {
                let message = format!("a load failed with {}: {error}", error.errno());
                log.add(Severity::Warning, Kind::InheritedLimit, site, || {
                    Account::new(message, inherited.clone())
                });
            }
            Failure {
                site,
                error,
                space,
                inherited,
            }
        });
        match map.state() {
            MapState::Loaded => record.show(Some("CPU")),
            MapState::Deferred => return record.show(Some("deferred")),
            _ => return record.show(None),
        }
        if let Some(track) = &record.track {
            map.bounces()
                .for_each(|it| track.mark("bounce", json!({ "offset": it.offset, "len": it.len })));
        }

        // A load of something other than memory is not followed.
        let Some(mut view) = View::new(map, &state.memory) else {
            return;
        };
        state.share(map.id(), &mut view);
        state.decoder.insert(map.id(), &view.segments);
        if let Some(record) = state.maps.get_mut(&map.id()) {
            let load = Load::new(view, site, record.memory, &self.spec, &mut state.log);
            record.load = Some(load);
        }
        self.order_new_load(state, map.id());
    }
}

impl State {
    pub(super) fn unload(&mut self, map: &RawMap, site: Option<Site>) {
        let Some(record) = self.maps.get_mut(&map.id()) else {
            return;
        };
        record.loaded_at = None;
        record.show(None);
        let Some(mut load) = record.load.take() else {
            return;
        };
        let site = site.unwrap_or(load.mapping.loaded_at);
        load.end(&mut self.log);
        check_unload(site, &load.mapping, &mut self.log);
        load.mapping.view.unshare(map.id());
        self.decoder.remove(map.id(), &load.mapping.view.segments);
        self.unloads.add(load.mapping, site);
    }
}
