//! The moments at which the devices' work is taken in.

use std::{sync::atomic::Ordering::Relaxed, thread, time::Duration};

use busdma::{
    observe::Operation,
    raw::{MapId, SyncOps},
};

use super::outside::Outside;
use crate::{
    checker::{
        load::Load,
        mapping::Mapping,
        records::{MapRecord, Use},
        rules::sighted::reads::Reads,
    },
    cpu,
    hardware::{gateway::Gateway, view::View},
    simulator::{
        keep_going,
        state::{Simulator, State},
    },
    site::Site,
};

/// A read of stale bytes that the driver has not made good after this long is what it is waiting for.
const PATIENCE: Duration = Duration::from_secs(5);

impl State {
    /// Gives a new load its place in the file.
    pub(in crate::simulator) fn share(&mut self, map: MapId, view: &mut View) {
        let Some(outside) = &self.outside else { return };
        for piece in &view.physical {
            (outside.ram).open_for_good(piece.address..piece.address + piece.len as u64);
        }

        // What is there already was not written for this load.
        for span in view.spans(&view.whole()) {
            self.import_frame(span.frame, &[]);
        }
        view.share(&self.memory, map);
    }
}

impl Simulator {
    pub(crate) fn connect(&self, gateway: Box<dyn Gateway>) {
        let state = self.state.lock();
        let outside = state.outside.as_ref().expect("a gateway needs shared RAM");
        outside.ram.connect(gateway);
    }

    /// Takes in what devices have done, before a call on a map.
    pub(in crate::simulator) fn catch_up_with_devices(
        &self,
        state: &mut State,
        map: MapId,
        call: &Operation,
    ) {
        let (ops, range) = match call {
            _ if state.outside.is_none() => return,
            Operation::Sync { ops, range, .. } => (*ops, range.clone()),
            Operation::Load | Operation::Resume => (SyncOps::empty(), 0..0),
            Operation::Unload => (SyncOps::empty(), 0..usize::MAX),
            _ => return,
        };
        let mapping = state.load(map).map(|it| &mut it.0.mapping);
        let handed_over = mapping.filter(|it| ops.intersects(SyncOps::PRE) && it.has_two_writers());
        let has_looked = handed_over.map(|it| it.history.unclaimed.extend(it.cpu_changes(&range)));
        state.take_sightings(Some((map, ops)));
        state.import(map, &range, ops);
        if let Some((load, _)) = has_looked.and(state.load(map)) {
            load.mapping.note_stale(&range);
        }
    }

    pub(crate) fn before_register_write(&self, site: Site, device: Option<u16>) {
        let state = &mut *self.state.lock();
        self.note_stale_bytes(state, |_, _| true);
        if self.spec.keep_going {
            state.for_each_idle(|Load { mapping, .. }, _| {
                keep_going::before_read(mapping, &mapping.view.whole())
            });
        }
        if let Some(outside) = &mut state.outside {
            (outside.told, outside.asked) = (Some((site, thread::current().id(), device)), false);
        }
    }

    /// A device that takes its time may yet read what the driver has written since it rang.
    pub(crate) fn before_register_read(&self) {
        let state = &mut *self.state.lock();
        let outside = state.outside.as_mut().filter(|it| !it.is_blind());
        if outside.is_some_and(|it| !std::mem::replace(&mut it.asked, true)) {
            self.note_stale_bytes(state, Reads::is_in_flight);
        }
    }

    /// Makes a register access. A device answers only once the accesses that it has begun are over.
    pub(crate) fn access_register<T>(&self, writes: bool, access: impl FnOnce() -> T) -> T {
        let taken = self.state.lock().outside.as_ref().map(|it| it.taken);
        let answer = access();
        cpu::note_barrier();
        let state = &mut *self.state.lock();
        // What a device does at once must not be mixed up with what the CPU does next. And the driver may
        // have learnt that a write is done, whose bytes are guarded only once they are seen.
        let is_under_way = state.outside.iter().any(|it| it.under_way.is_some());
        let watches = self.spec.watch_cpu || cpu::IS_INSTRUMENTED.load(Relaxed);
        if writes || is_under_way || watches || self.spec.keep_going {
            state.take_sightings(None);
        }
        if let Some(outside) = state.outside.as_mut().filter(|it| Some(it.taken) == taken) {
            outside.under_way = None;
        }
        answer
    }

    fn note_stale_bytes(&self, state: &mut State, is_wanted: fn(&Reads, &Mapping) -> bool) {
        let Some(blind) = state.outside.as_ref().map(Outside::is_blind) else {
            return;
        };
        // Each sighting must be judged by bytes that were stale before it. So those are found first, and
        // count only for the sightings that come after the ones that are taken here.
        let find = |(&map, record): (&MapId, &mut MapRecord)| {
            let is_at_rest = record.other_use() != Some(Use::Sync);
            let Load { mapping, rules } = record.load.as_mut().filter(|_| is_at_rest)?;
            let reads = &mut rules.sighted.as_mut()?.reads;
            reads.blind = blind;
            let changes = is_wanted(reads, mapping).then(|| reads.find_stale(mapping))?;
            let is_news = !changes.is_empty() || mapping.history.stale.first().is_some();
            mapping.history.unclaimed.extend(changes);
            is_news.then_some(map)
        };
        let found: Vec<_> = state.maps.iter_mut().filter_map(find).collect();
        state.take_sightings(None);
        for map in found {
            if let Some((load, _)) = state.load(map) {
                load.mapping.note_stale(&(0..usize::MAX));
            }
        }
    }

    /// For a driver that makes no more calls, because it waits for a device that it has misled.
    pub(crate) fn look_at_devices(&self) {
        self.settle_devices(&mut self.state.lock(), PATIENCE);
    }

    /// Takes in all that devices have done, and reports the reads that have been in doubt for `patience`.
    pub(in crate::simulator) fn settle_devices(&self, state: &mut State, patience: Duration) {
        let Some(outside) = state.outside.as_ref().filter(|_| state.log.checks) else {
            return;
        };
        let frames = outside.frames.lock().addresses();
        state.take_sightings(None);
        for frame in frames {
            state.import_frame(frame, &[]);
        }
        for Load { mapping, rules } in state.maps.values_mut().filter_map(|it| it.load.as_mut()) {
            if let Some(sighted) = &mut rules.sighted {
                sighted.reads.settle(mapping, patience, &mut state.log);
            }
        }
    }
}
