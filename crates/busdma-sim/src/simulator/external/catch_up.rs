//! The moments at which the devices' work is taken in.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use busdma::{
    observe::Operation,
    raw::{MapId, SyncOps},
};

use super::outside::Outside;
use crate::{
    checker::{
        load::Load,
        mapping::Mapping,
        records::Use,
        rules::sighted::reads::{Reads, Stale},
    },
    cpu,
    hardware::{gateway::Gateway, memory::Memory, view::View},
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
    pub(in crate::simulator) fn share(&mut self, memory: &Memory, map: MapId, view: &mut View) {
        let Some(outside) = &self.outside else { return };
        for piece in &view.physical {
            (outside.ram).open_for_good(piece.address..piece.address + piece.len as u64);
        }
        let frames = outside.frames.clone();
        // What is there already was not written for this load.
        for span in view.spans(&view.whole()) {
            self.import_frame(memory, span.frame, &[]);
        }
        view.share(frames, memory, map);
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
        let memory = self.memory.lock();
        state.take_sightings(&memory, Some((map, ops)));
        state.import(&memory, map, &range, ops);
    }

    pub(crate) fn before_register_write(&self, site: Site, device: Option<u16>) {
        let state = &mut *self.state.lock();
        self.note_stale_bytes(state, Reads::find_stale);
        if self.spec.keep_going {
            state.for_each_idle(|Load { mapping, .. }, _| {
                keep_going::before_read(mapping, &mapping.view.whole())
            });
        }
        if let Some(outside) = &mut state.outside {
            (outside.told, outside.asked) = (Some((site, device)), false);
        }
    }

    /// A device that takes its time may yet read what the driver has written since it rang.
    pub(crate) fn before_register_read(&self) {
        let state = &mut *self.state.lock();
        let outside = state.outside.as_mut().filter(|it| !it.is_blind());
        if outside.is_some_and(|it| !std::mem::replace(&mut it.asked, true)) {
            self.note_stale_bytes(state, Reads::find_stale_in_flight);
        }
    }

    /// The driver may have learnt that a write is done, and its bytes are guarded only once they are seen.
    pub(crate) fn after_register_read(&self) {
        let state = &mut *self.state.lock();
        if self.spec.watch_cpu || self.spec.keep_going || cpu::IS_INSTRUMENTED.load(Relaxed) {
            state.take_sightings(&self.memory.lock(), None);
        }
    }

    fn note_stale_bytes(
        &self,
        state: &mut State,
        find: fn(&Reads, &Mapping, bool) -> Option<Stale>,
    ) {
        let Some(blind) =
            (state.outside.as_ref().filter(|_| state.log.checks)).map(Outside::is_blind)
        else {
            return;
        };
        // Each sighting must be judged by bytes that were stale before it. So those are found first, and
        // count only for the sightings that come after the ones that are taken here.
        let find = |it: &Load| find(&it.rules.sighted.as_ref()?.reads, &it.mapping, blind);
        let at_rest = (state.maps.iter()).filter(|(_, it)| it.other_use() != Some(Use::Sync));
        let stale: Vec<_> = at_rest
            .filter_map(|(&map, it)| Some((map, find(it.load.as_ref()?)?)))
            .collect();
        state.take_sightings(&self.memory.lock(), None);
        for (map, stale) in stale {
            if let Some((Load { mapping, rules }, _)) = state.load(map)
                && let Some(sighted) = &mut rules.sighted
            {
                sighted.reads.note_stale(mapping, stale);
            }
        }
    }

    /// What a device has done at once cannot be mixed up with what the CPU does next.
    pub(crate) fn after_register_write(&self) {
        let state = &mut *self.state.lock();
        state.take_sightings(&self.memory.lock(), None);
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
        let memory = self.memory.lock();
        state.take_sightings(&memory, None);
        for frame in frames {
            state.import_frame(&memory, frame, &[]);
        }
        for Load { mapping, rules } in state.maps.values_mut().filter_map(|it| it.load.as_mut()) {
            if let Some(sighted) = &mut rules.sighted {
                sighted.reads.settle(mapping, patience, &mut state.log);
            }
        }
    }
}
