//! A machine's findings, from its start to its end.

use std::time::Duration;

use busdma::raw::MapId;

use super::state::{Simulator, State};
use crate::{
    checker::{leaks, load::Load, log::Account, records::MapRecord, rules::cpu::invalid},
    finding::{Finding, Kind, Severity},
    hardware::event::Event,
    report::{self, Record},
    site::Site,
    threads::Judge,
    trace::Trace,
};

impl Judge for Simulator {
    fn report(&self, kind: Kind, site: Site, message: &str, notes: &[String]) {
        let log = &mut self.state.lock().log;
        log.report(kind, site, || Account::new(message, notes.into()));
    }

    fn take_findings(&self) -> Vec<Finding> {
        let state = &mut *self.state.lock();
        self.settle_devices(state, Duration::ZERO);
        state
            .for_each_idle(|load, log| load.tell(Event::Touching(&load.mapping.view.whole()), log));
        invalid::report(&mut state.log);
        state.log.take(Severity::Error)
    }

    fn look_at_cpu(&self) {
        let state = &mut *self.state.lock();
        state.for_each_idle(|load, log| load.tell(Event::Idle, log));
    }

    fn last_findings(&self) -> Vec<Finding> {
        let Some(mut state) = self.state.try_lock_for(Duration::from_secs(5)) else {
            return Vec::new();
        };
        state.for_each_idle(Load::end);
        invalid::report(&mut state.log);
        state.log.take(Severity::Error)
    }
}

impl Simulator {
    pub(crate) fn arm(&self) {
        self.state.lock().armed = true;
        report::send(|| Record::StartedOn(self.spec.name().into()));
        // A path that is not text cannot be sent.
        if let Ok(path) = std::env::current_exe()
            && path.to_str().is_some()
        {
            report::send(|| Record::Program(path));
        }
        report::tell_of_exit();
    }

    /// In a forked child, whether a thread that did not come along was inside the simulator.
    pub(crate) fn is_busy(&self) -> bool {
        self.state.is_locked()
    }

    pub(crate) fn is_checking(&self) -> bool {
        self.state.lock().log.checks
    }

    pub(crate) fn take_warnings(&self) -> Vec<Finding> {
        self.state.lock().log.take(Severity::Warning)
    }

    /// Reports a mistake with a map that a layer above the bus has seen.
    pub(crate) fn misuse(&self, kind: Kind, message: &str, map: MapId, site: Site) {
        let State { log, maps, .. } = &mut *self.state.lock();
        let notes = || maps.get(&map).map(MapRecord::notes).unwrap_or_default();
        log.report(kind, site, || Account::new(message, notes()));
    }

    pub(crate) fn forgive_leaks(&self) {
        self.state.lock().log.forgives_leaks = true;
    }

    /// Reports what is still alive, once.
    pub(crate) fn conclude(&self) {
        let state = &mut *self.state.lock();
        if !std::mem::take(&mut state.armed) {
            return;
        }
        self.settle_devices(state, Duration::ZERO);
        for load in state.maps.values_mut().filter_map(|it| it.load.as_mut()) {
            load.end(&mut state.log);
        }
        leaks::report_all(&state.maps, &state.tags, &mut state.log);
        report::send(|| Record::Operations(state.operations));
        report::send(|| Record::Samples(state.samples.values().flatten().copied().collect()));
        self.trace.iter().for_each(Trace::flush);
    }
}
