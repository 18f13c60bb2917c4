//! The machine's view of both sides: the driver's calls, and the device's accesses.
//!
//! It keeps the device's copy of each mapping, so it runs even when it is not looking for mistakes.

mod accesses;
mod calls;
mod external;
mod failure;
mod help;
mod leaks;
mod loads;
mod log;
mod mapping;
mod pieces;
mod strays;
mod strict;
mod syncs;
mod watch;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    thread::ThreadId,
    time::Duration,
};

pub(crate) use accesses::Access;
pub use accesses::Fault;
use busdma::{
    TagId,
    raw::{MapId, SyncOps},
};
use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

use self::{
    external::Outside,
    failure::Failure,
    log::Log,
    mapping::{Copies, Mapping},
    strays::Unloaded,
};
use crate::{
    Finding, Kind, Severity, Spec, Trace,
    iommu::SimIommu,
    memory::Memory,
    report::{self, Record},
    site::Site,
    trace::Track,
};

pub(crate) const NO_LOCK: &str = "a load had to wait, on a tag with no lock function";

#[derive(Clone)]
pub(crate) struct Checker(Arc<Shared>);

struct Shared {
    spec: Spec,
    memory: Arc<Mutex<Memory>>,
    iommu: Option<SimIommu>,
    trace: Option<Trace>,
    state: Mutex<State>,
    /// Told when a thread leaves a map.
    map_left: Condvar,
}

struct State {
    /// Whether the machine is running: what is made before that is its own.
    armed: bool,
    log: Log,
    /// Allocations and loads.
    operations: u64,
    /// The numbers of the first, second and last of those on each line.
    samples: BTreeMap<Site, [u64; 3]>,
    tags: HashMap<TagId, TagRecord>,
    maps: HashMap<MapId, MapRecord>,
    /// Each loaded segment, by its start and its map: its length, and its offset in the load.
    segments: BTreeMap<(u64, MapId), (usize, usize)>,
    longest_segment: usize,
    /// Whether two segments have ever overlapped. Until then an address has one owner.
    overlaps: bool,
    /// The PRE syncs so far.
    handovers: u64,
    /// The latest unloads, newest first.
    unloaded: VecDeque<Unloaded>,
    /// The syncs that rely on cache maintenance, and are in progress.
    maintaining: HashMap<ThreadId, (MapId, SyncOps)>,
    /// Present if devices in another process share the memory.
    outside: Option<Outside>,
}

struct TagRecord {
    created_at: Site,
    /// The process that created it. A forked child does not answer for what it inherits.
    process: u32,
    refused_destroy: Option<Site>,
}

struct MapRecord {
    created_at: Site,
    process: u32,
    refused_destroy: Option<Site>,
    tag: TagId,
    is_memory: bool,
    self_ordered: bool,
    /// The latest load, if it was refused.
    failure: Option<Failure>,
    /// The latest load that was accepted, which may still be deferred.
    load: Option<Site>,
    mapping: Option<Mapping>,
    spare: Copies,
    /// The thread that is inside a call on the map.
    user: Option<(ThreadId, Use)>,
    track: Option<Track>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    /// The CPU is reading or writing DMA memory.
    Access,
    Sync,
    Other,
}

impl MapRecord {
    fn notes(&self) -> Vec<String> {
        let created = || vec![format!("the map was created at {}", self.created_at)];
        self.mapping.as_ref().map_or_else(created, Mapping::notes)
    }

    fn show(&mut self, state: Option<&str>) {
        self.track.iter_mut().for_each(|track| track.enter(state));
    }
}

impl Checker {
    pub(crate) fn new(
        spec: Spec,
        checks: bool,
        memory: Arc<Mutex<Memory>>,
        iommu: Option<SimIommu>,
        trace: Option<Trace>,
    ) -> Self {
        let state = Mutex::new(State {
            armed: false,
            log: Log::new(spec, checks),
            operations: 0,
            samples: BTreeMap::new(),
            tags: HashMap::default(),
            maps: HashMap::default(),
            segments: BTreeMap::new(),
            longest_segment: 0,
            overlaps: false,
            handovers: 0,
            unloaded: VecDeque::new(),
            maintaining: HashMap::default(),
            outside: memory.lock().shared.clone().map(Outside::new),
        });
        Self(Arc::new(Shared {
            spec,
            memory,
            iommu,
            trace,
            state,
            map_left: Condvar::new(),
        }))
    }

    pub(crate) fn arm(&self) {
        self.0.state.lock().armed = true;
        report::send(|| Record::StartedOn(self.0.spec.name().into()));
        report::tell_of_exit();
    }

    /// In a forked child, whether a thread that did not come along was inside the checker.
    pub(crate) fn is_busy(&self) -> bool {
        self.0.state.is_locked()
    }

    pub(crate) fn take_findings(&self) -> Vec<Finding> {
        let state = &mut *self.0.state.lock();
        self.settle_devices(state, Duration::ZERO);
        state.for_each_idle(|mapping, log| mapping.catch_up(&(0..mapping.len()), log));
        state.log.take(Severity::Error)
    }

    /// For a driver that makes no more calls, because it spins on stale bytes.
    pub(crate) fn look_at_cpu(&self) {
        self.0.state.lock().for_each_idle(Mapping::look_for_spins);
    }

    /// As the program aborts, which it may do from inside the checker.
    #[cfg(target_os = "linux")]
    pub(crate) fn last_findings(&self) -> Vec<Finding> {
        let Some(mut state) = self.0.state.try_lock_for(Duration::from_secs(5)) else {
            return Vec::new();
        };
        state.for_each_idle(Mapping::end_watch);
        state.log.take(Severity::Error)
    }

    pub(crate) fn take_warnings(&self) -> Vec<Finding> {
        self.0.state.lock().log.take(Severity::Warning)
    }

    /// Reports a mistake that is about no map.
    pub(crate) fn report(&self, kind: Kind, site: Site, message: &str, notes: &[String]) {
        let log = &mut self.0.state.lock().log;
        log.report(kind, site, || (message.into(), notes.into()));
    }

    /// Reports a mistake with a map that a layer above the bus has seen.
    pub(crate) fn misuse(&self, kind: Kind, message: &str, map: MapId, site: Site) {
        let State { log, maps, .. } = &mut *self.0.state.lock();
        let notes = || maps.get(&map).map(MapRecord::notes).unwrap_or_default();
        log.report(kind, site, || (message.into(), notes()));
    }

    pub(crate) fn forgive_leaks(&self) {
        self.0.state.lock().log.forgives_leaks = true;
    }

    /// Reports what is still alive, once.
    pub(crate) fn conclude(&self) {
        let state = &mut *self.0.state.lock();
        if !std::mem::take(&mut state.armed) {
            return;
        }
        self.settle_devices(state, Duration::ZERO);
        for mapping in state
            .maps
            .values_mut()
            .filter_map(|map| map.mapping.as_mut())
        {
            mapping.end_watch(&mut state.log);
            mapping.judge_early_accesses(SyncOps::POST, &mut state.log);
        }
        state.report_leaks();
        report::send(|| Record::Operations(state.operations));
        report::send(|| Record::Samples(state.samples.values().flatten().copied().collect()));
        self.0.trace.iter().for_each(Trace::flush);
    }
}

impl State {
    /// Visits the mappings that no call is using.
    fn for_each_idle(&mut self, visit: fn(&mut Mapping, &mut Log)) {
        let idle = self.maps.values_mut().filter(|map| map.user.is_none());
        for mapping in idle.filter_map(|map| map.mapping.as_mut()) {
            visit(mapping, &mut self.log);
        }
    }
}
