//! Devices in another process, which work on a shared file.
//!
//! Two things tell of their accesses. A gateway reports *sightings*: the address at which each access
//! starts, but not its length, and seldom its direction. And a change in the file is a write.
//!
//! Both are taken in before every call that changes what a device may do. A sighting is recorded before
//! its access is made, so it is judged by the state that held at that time.

mod coherent;
mod frames;
mod reads;
mod sightings;
mod writes;

use std::{collections::BTreeSet, ops::Range, sync::Arc, time::Duration};

use busdma::{
    observe::Operation,
    raw::{MapId, SyncOps},
};
use parking_lot::Mutex;

use self::{
    coherent::Touched,
    frames::{Frames, Span},
    reads::{Reads, Stale},
    sightings::Previous,
};
use super::{Checker, Site, State, Use, log::Log, mapping::Mapping};
use crate::{
    external::{Gateway, Sighting},
    memory::Memory,
    shared_ram::SharedRam,
};

/// A read of stale bytes that the driver has not made good after this long is what it is waiting for.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a machine with shared RAM knows of the devices behind it.
pub(super) struct Outside {
    ram: Arc<SharedRam>,
    frames: Arc<Mutex<Frames>>,
    /// The latest register write, and its device if that is known.
    told: Option<(Site, Option<u16>)>,
    /// Whether a register has been read since.
    asked: bool,
    previous: Option<Previous>,
    /// Those that the gateway has given, and that have yet to be judged.
    ahead: Vec<Sighting>,
    /// The frames of watched buffers in which a sighted write may land at any time until its POSTREAD.
    landing: BTreeSet<u64>,
}

/// The same for one mapping.
pub(super) struct External {
    frames: Arc<Mutex<Frames>>,
    reads: Reads,
    touched: Touched,
}

impl Outside {
    pub(super) fn new(ram: Arc<SharedRam>) -> Self {
        Self {
            frames: Arc::new(Mutex::new(Frames::new(ram.clone()))),
            ram,
            told: None,
            asked: true,
            previous: None,
            ahead: Vec::new(),
            landing: BTreeSet::new(),
        }
    }

    fn look_ahead(&mut self) -> &mut Vec<Sighting> {
        let fresh = self.ram.gateway().map(Gateway::sightings);
        self.ahead.extend(fresh.into_iter().flatten());
        &mut self.ahead
    }

    fn is_blind(&self) -> bool {
        !self.ram.gateway().is_some_and(Gateway::sees_all)
    }
}

impl Mapping {
    /// Takes an unloaded mapping out of the file.
    pub(super) fn unshare(&mut self, map: MapId, log: &mut Log) {
        self.settle_reads(Duration::ZERO, log);
        if let Some(external) = self.external.take() {
            let mut frames = external.frames.lock();
            for span in Span::all(&self.physical, &(0..self.len())) {
                frames.move_out(map, span.frame);
            }
        }
    }

    /// Copies bytes of the device's copy to the file.
    pub(super) fn export(&self, range: &Range<usize>) {
        if let Some(external) = &self.external {
            let mut frames = external.frames.lock();
            // Once it has been handed over, a device may be at work on it, rightly or not.
            let may_write = self.history.last_sync.is_some();
            for span in Span::all(&self.physical, range) {
                frames.write(&span, &self.copies.device[span.in_load()], may_write);
            }
        }
    }
}

impl State {
    /// Gives a new mapping its place in the file.
    pub(super) fn share(&mut self, memory: &Memory, map: MapId) {
        let (Some(outside), Some(record)) = (&self.outside, self.maps.get(&map)) else {
            return;
        };
        let (Some(mapping), is_memory) = (&record.mapping, record.is_memory) else {
            return;
        };
        let (ram, frames) = (outside.ram.clone(), outside.frames.clone());
        for piece in &mapping.physical {
            ram.open_for_good(piece.address..piece.address + piece.len as u64);
        }
        let spans: Vec<_> = (Span::all(&mapping.physical, &(0..mapping.len())))
            .map(|span| (mapping.bus_address(span.offset), span))
            .collect();
        for (bus, span) in spans {
            // What is there already was not written for this mapping.
            self.import_frame(memory, span.frame, &[]);
            frames.lock().move_in(memory, map, span, bus);
        }
        let Some(mapping) = self.mapping_mut(map) else {
            return;
        };
        let (reads, touched) = (Reads::new(is_memory), Touched::default());
        mapping.external = Some(External {
            frames,
            reads,
            touched,
        });
        if mapping.coherent && mapping.needs_syncs() {
            mapping.remember(&(0..mapping.len()));
        }
    }

    /// Takes in all that devices have done, and reports the reads that have been in doubt for `patience`.
    fn settle(&mut self, memory: &Memory, patience: Duration) {
        self.take_sightings(memory, None);
        let frames = self.outside.as_ref().map(|it| it.frames.lock().addresses());
        for frame in frames.into_iter().flatten() {
            self.import_frame(memory, frame, &[]);
        }
        for mapping in self.maps.values_mut().filter_map(|it| it.mapping.as_mut()) {
            mapping.settle_reads(patience, &mut self.log);
        }
    }

    fn mapping_mut(&mut self, map: MapId) -> Option<&mut Mapping> {
        self.maps.get_mut(&map)?.mapping.as_mut()
    }
}

impl Checker {
    pub(crate) fn connect(&self, gateway: Box<dyn Gateway>) {
        let state = self.0.state.lock();
        let outside = state.outside.as_ref().expect("a gateway needs shared RAM");
        outside.ram.connect(gateway);
    }

    pub(crate) fn is_checking(&self) -> bool {
        self.0.state.lock().log.checks
    }

    /// Takes in what devices have done, before a call on a map.
    pub(super) fn catch_up_with_devices(&self, state: &mut State, map: MapId, call: &Operation) {
        let (ops, range) = match call {
            _ if state.outside.is_none() => return,
            Operation::Sync { ops, range, .. } => (*ops, range.clone()),
            Operation::Load | Operation::Resume => (SyncOps::empty(), 0..0),
            Operation::Unload => (SyncOps::empty(), 0..usize::MAX),
            _ => return,
        };
        let memory = self.0.memory.lock();
        state.take_sightings(&memory, Some((map, ops)));
        state.import(&memory, map, &range, ops);
    }

    pub(crate) fn before_register_write(&self, site: Site, device: Option<u16>) {
        let state = &mut *self.0.state.lock();
        self.note_stale_bytes(state, Mapping::find_stale);
        if let Some(outside) = &mut state.outside {
            (outside.told, outside.asked) = (Some((site, device)), false);
        }
    }

    /// A device that takes its time may yet read what the driver has written since it rang.
    pub(crate) fn before_register_read(&self) {
        let state = &mut *self.0.state.lock();
        let outside = state.outside.as_mut().filter(|it| !it.is_blind());
        if outside.is_some_and(|it| !std::mem::replace(&mut it.asked, true)) {
            self.note_stale_bytes(state, Mapping::find_stale_in_flight);
        }
    }

    /// The driver may have learnt that a write is done, and its bytes are guarded only once they are seen.
    pub(crate) fn after_register_read(&self) {
        if self.0.spec.watch_cpu {
            let state = &mut *self.0.state.lock();
            state.take_sightings(&self.0.memory.lock(), None);
        }
    }

    fn note_stale_bytes(&self, state: &mut State, find: fn(&Mapping, bool) -> Option<Stale>) {
        let Some(blind) =
            (state.outside.as_ref().filter(|_| state.log.checks)).map(Outside::is_blind)
        else {
            return;
        };
        let memory = self.0.memory.lock();
        // Each sighting must be judged by bytes that were stale before it. So those are found first, and
        // count only for the sightings that come after the ones that are taken here.
        let at_rest =
            (state.maps.iter()).filter(|(_, it)| !matches!(it.user, Some((_, Use::Sync))));
        let stale: Vec<_> = at_rest
            .filter_map(|(&map, it)| Some((map, find(it.mapping.as_ref()?, blind)?)))
            .collect();
        state.take_sightings(&memory, None);
        for (map, stale) in stale {
            state
                .mapping_mut(map)
                .into_iter()
                .for_each(|it| it.note_stale(&stale));
        }
    }

    /// What a device has done at once cannot be mixed up with what the CPU does next.
    pub(crate) fn after_register_write(&self) {
        let state = &mut *self.0.state.lock();
        state.take_sightings(&self.0.memory.lock(), None);
    }

    /// For a driver that makes no more calls, because it waits for a device that it has misled.
    pub(crate) fn look_at_devices(&self) {
        self.settle_devices(&mut self.0.state.lock(), PATIENCE);
    }

    pub(super) fn settle_devices(&self, state: &mut State, patience: Duration) {
        if state.outside.is_some() && state.log.checks {
            state.settle(&self.0.memory.lock(), patience);
        }
    }
}
