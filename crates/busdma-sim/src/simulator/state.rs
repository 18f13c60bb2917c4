//! What a running machine knows.

use std::{
    ops::{Deref, Range},
    sync::{Arc, atomic::AtomicBool},
    thread::ThreadId,
};

use busdma::{
    BusAddr,
    raw::{MapId, SyncOps},
};
use foldhash::HashMap;
use parking_lot::{Condvar, MappedMutexGuard, Mutex, MutexGuard};

use super::external::outside::Outside;
use crate::{
    checker::{
        load::Load,
        log::Log,
        mapping::Mapping,
        records::{Maps, Tags},
        strays::{Surroundings, Unloads},
    },
    hardware::{
        decoder::Decoder,
        memory::Memory,
        poll::{Pollers, Touch},
    },
    site::{Place, Site},
    spec::Spec,
    trace::Trace,
};

#[derive(Clone)]
pub(crate) struct Simulator(Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) spec: Spec,

    pub(super) trace: Option<Trace>,
    pub(super) state: Mutex<State>,
    /// Told when a thread leaves a map.
    pub(super) map_left: Condvar,
    /// Whether any device polls.
    pub(super) is_polled: AtomicBool,
    /// Held for the whole of a barrier, and locked before `state`.
    pub(super) barrier: Mutex<()>,
}

#[derive(Default)]
pub(super) struct State {
    /// Whether the machine is running: what is made before that is its own.
    pub(super) armed: bool,
    pub(super) log: Log,
    pub(super) keep_going: bool,
    pub(super) memory: Memory,
    /// Allocations and loads.
    pub(super) operations: u64,
    /// The numbers of the first, second and last of those on each line.
    pub(super) samples: HashMap<(Place, usize), [u64; 3]>,
    pub(super) tags: Tags,
    pub(super) maps: Maps,
    pub(super) decoder: Decoder,
    /// The PRE syncs so far.
    pub(super) handovers: u64,
    pub(super) unloads: Unloads,
    /// The syncs that rely on cache maintenance, and are in progress.
    pub(super) maintaining: HashMap<ThreadId, (MapId, SyncOps)>,
    pub(super) pollers: Pollers,
    /// The thread that is polling a device, and the accesses of that poll.
    pub(super) poll: Option<(ThreadId, Vec<Touch>)>,
    /// Present if devices in another process share the memory.
    pub(super) outside: Option<Outside>,
}

impl Deref for Simulator {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Simulator {
    pub(crate) fn new(spec: Spec, checks: bool, memory: Memory, trace: Option<Trace>) -> Self {
        let state = State {
            log: Log::new(spec, checks),
            keep_going: spec.keep_going,
            outside: Outside::new(&memory),
            memory,
            ..State::default()
        };
        Self(Arc::new(Shared {
            spec,

            trace,
            state: Mutex::new(state),
            map_left: Condvar::new(),
            is_polled: AtomicBool::new(false),
            barrier: Mutex::new(()),
        }))
    }

    pub(crate) fn memory(&self) -> MappedMutexGuard<'_, Memory> {
        MutexGuard::map(self.state.lock(), |it| &mut it.memory)
    }
}

impl State {
    pub(super) fn mapping(&self, map: MapId) -> Option<&Mapping> {
        self.maps.get(&map)?.mapping()
    }

    /// A map's load, and the log that telling it anything needs.
    pub(super) fn load(&mut self, map: MapId) -> Option<(&mut Load, &mut Log)> {
        Some((self.maps.get_mut(&map)?.load.as_mut()?, &mut self.log))
    }

    /// Notes an access, and says whether it is a poll's.
    pub(super) fn note_if_polled(&mut self, touch: Touch) -> bool {
        let own = (self.poll.as_mut()).filter(|it| it.0 == std::thread::current().id());
        own.map(|it| it.1.push(touch)).is_some()
    }

    /// Whether the poll that is under way has read bytes that are withheld.
    pub(super) fn poll_is_misled(&self) -> bool {
        let is_misled = |it: &Touch| Some(self.mapping(it.map?)?.view.withheld.overlaps(&it.bytes));
        (self.poll.iter().flat_map(|it| &it.1)).any(|it| is_misled(it) == Some(true))
    }

    /// Visits the loads that no call is using.
    pub(super) fn for_each_idle(&mut self, visit: impl Fn(&mut Load, &mut Log)) {
        let idle = self.maps.values_mut().filter(|map| map.user.is_none());
        for load in idle.filter_map(|map| map.load.as_mut()) {
            visit(load, &mut self.log);
        }
    }

    /// The map that holds `address`, and up to `len` bytes of its load from there to the end of the
    /// segment. Where several do, the driver is taken to mean one that is synced for this access, and of
    /// those the one that it handed over last.
    pub(super) fn find(
        &self,
        address: u64,
        len: usize,
        writes: bool,
    ) -> Option<(MapId, Range<usize>)> {
        let holders = (self.decoder.at(address))
            .map(|(map, it)| (map, it.start..it.start + it.len().min(len)));
        let rank = |(map, range): &(MapId, Range<usize>)| {
            let mapping = self.mapping(*map)?;
            let synced = !mapping.needs_syncs() || mapping.unsynced(range, writes).is_none();
            Some((synced, mapping.history.handover, range.len()))
        };
        holders.max_by(|a, b| rank(a).cmp(&rank(b)))
    }

    pub(super) fn report_stray(&mut self, address: BusAddr, what: String, cause: Site) {
        let around = Surroundings {
            unloads: &self.unloads,
            maps: &self.maps,
            decoder: &self.decoder,
            memory: &self.memory,
        };
        around.report(address, what, cause, &mut self.log);
    }
}
