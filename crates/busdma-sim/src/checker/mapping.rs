//! What each side has done to the bytes of one load. The rules judge by it.
//!
//! Offsets count from the start of the load.

use std::{
    mem,
    ops::Range,
    thread::{self, ThreadId},
};

use busdma::raw::SyncOps;

use super::{
    help::Api,
    log::{Account, Log},
};
use crate::{
    finding::Kind,
    hardware::{
        event::{Event, Sync},
        pieces::{gather, gather_if_mapped},
        view::View,
    },
    ranges::{Ranges, stretches},
    site::Site,
};

pub(crate) struct Mapping {
    pub(crate) view: View,
    pub(crate) loaded_at: Site,
    /// For DMA memory.
    pub(crate) allocated_at: Option<Site>,
    pub(crate) api: Api,
    /// Whether the driver is held to the letter of the manual page.
    pub(crate) strict: bool,
    pub(crate) history: History,
    /// What the caller's bytes held when they were last handed over or filled by the device. Where
    /// they differ now, the CPU has written them since. It is empty if nothing is checked.
    pub(super) snapshot: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct History {
    pub(crate) last_sync: Option<(SyncOps, Site)>,
    pub(crate) synced_by: Option<ThreadId>,
    pub(crate) last_prewrite: Option<Site>,
    pub(crate) last_preread: Option<Site>,
    /// The place of its latest PRE sync among all of the machine's.
    pub(crate) handover: u64,
    /// Safe code may have borrowed the caller's bytes, so only its own syncs may look at them.
    pub(crate) paused: bool,
    /// Whether the latest access was made unasked, by a device that polls.
    pub(crate) polled: bool,
    pub(crate) postreads: u64,
    pub(crate) postreads_since_preread: u64,
    /// Bytes that the device may read, as far as syncs and its own writes go.
    pub(crate) readable: Ranges,
    /// Bytes that have had a PREREAD.
    pub(crate) writable: Ranges,
    /// Bytes that the device has written, and that no POSTREAD has followed.
    pub(crate) unseen: Ranges,
    /// Beside a device in another process: the bytes that the CPU had changed when that was last looked
    /// into, and that have had no PREWRITE since.
    pub(crate) stale: Ranges,
    /// Changes that have just been found, and that no sighting has yet shown to be the device's.
    pub(crate) unclaimed: Ranges,
    /// Bytes of the snapshot that hold anything.
    remembered: Ranges,
}

impl Mapping {
    pub(crate) fn is_memory(&self) -> bool {
        self.allocated_at.is_some()
    }

    pub(crate) fn needs_syncs(&self) -> bool {
        !self.view.coherent || self.strict
    }

    /// Whether a change may be either side's, so that the writer has to be inferred from the sightings.
    pub(crate) fn has_two_writers(&self) -> bool {
        self.view.coherent && self.view.is_shared()
    }

    pub(super) fn record(&mut self, event: Event<'_>) {
        match event {
            Event::Synced(sync) if !self.needs_syncs() => {
                self.history.last_sync = Some((sync.ops, sync.site))
            }
            _ if !self.needs_syncs() => {}
            Event::Syncing(sync) => self.before_sync(sync),
            Event::Synced(sync) => self.after_sync(sync),
            Event::Wrote(range) => {
                if self.view.coherent {
                    self.remember(range);
                }
                self.history.readable.insert(range.clone());
                self.history.unseen.insert(range.clone());
            }
            _ => {}
        }
    }

    fn before_sync(&mut self, sync: &Sync) {
        let (ops, range) = (sync.ops, &sync.range);
        if ops.intersects(SyncOps::PRE) && !ops.contains(SyncOps::POSTREAD) {
            // The CPU's bytes are written back over the device's.
            for bytes in self.conflicts(range) {
                self.history.unseen.remove(&bytes);
                self.view.forget_writes(&bytes);
            }
        }
        // A PREREAD happens to publish the CPU's changes, but does not make them fit to be read.
        if ops & SyncOps::PRE == SyncOps::PREREAD {
            for readable in self.history.readable.inside(range) {
                for changed in self.unpublished_changes(&readable) {
                    self.history.readable.remove(&changed);
                }
            }
        }
        // The POST sync of a transfer gives its buffer back to safe code.
        self.history.paused |= sync.safe && !self.is_memory() && ops.intersects(SyncOps::POST);
    }

    fn after_sync(&mut self, sync: &Sync) {
        let (ops, range, site) = (sync.ops, &sync.range, sync.site);
        if ops.contains(SyncOps::POSTREAD) {
            // What the sync has copied out is not the CPU's writing.
            if !self.view.coherent {
                let copied = [&self.history.unseen, &self.view.direct].map(|it| it.inside(range));
                copied.iter().flatten().for_each(|it| self.remember(it));
            }
            // Safe code that takes back a part of a buffer does not want the rest.
            let whole = self.view.whole();
            let taken = if self.history.paused { &whole } else { range };
            self.view.forget_writes(taken);
            self.history.unseen.remove(taken);
            self.history.postreads += 1;
            self.history.postreads_since_preread += 1;
        }
        if ops.intersects(SyncOps::PRE) {
            self.remember(range);
            self.history.paused = false;
        }
        let history = &mut self.history;
        (history.last_sync, history.synced_by) = (Some((ops, site)), Some(thread::current().id()));
        if ops.contains(SyncOps::PREWRITE) {
            history.readable.insert(range.clone());
            history.stale.remove(range);
            history.last_prewrite = Some(site);
        }
        if ops.contains(SyncOps::PREREAD) {
            history.writable.insert(range.clone());
            (history.last_preread, history.postreads_since_preread) = (Some(site), 0);
        }
    }

    /// Takes the caller's bytes as they are now for the ones that later changes are told from.
    pub(crate) fn remember(&mut self, range: &Range<usize>) {
        if let Some(snapshot) = self.snapshot.get_mut(range.clone()) {
            // SAFETY: the view's invariant, and the sync's caller keeps other threads from writing.
            unsafe { gather(&self.view.originals, range.start, snapshot) };
            self.history.remembered.insert(range.clone());
            self.history.unclaimed.remove(range);
        }
    }

    /// Many drivers complete a request between its POST sync and its unload, and its owner may then free
    /// the buffer. With a device in another process, every register write looks at it meanwhile.
    pub(crate) fn may_be_gone(&self) -> bool {
        let taken_back =
            (self.history.last_sync).is_some_and(|(ops, _)| !ops.intersects(SyncOps::PRE));
        taken_back && self.view.is_shared() && !self.is_memory()
    }

    /// The stretches of `range` that the CPU has changed since they were last remembered.
    pub(crate) fn cpu_changes(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        const STEP: usize = 4096;
        let (mut found, mut now) = (Ranges::default(), [0; STEP]);
        for part in self.history.remembered.inside(range) {
            for start in part.clone().step_by(STEP) {
                let now = &mut now[..STEP.min(part.end - start)];
                // SAFETY: the view's invariant. In a correct driver nothing writes these bytes meanwhile.
                unsafe {
                    if !self.may_be_gone() {
                        gather(&self.view.originals, start, now);
                    } else if !gather_if_mapped(&self.view.originals, start, now) {
                        continue;
                    }
                }
                for changed in stretches(now, &self.snapshot[start..start + now.len()]) {
                    found.insert(start + changed.start..start + changed.end);
                }
            }
        }
        found.inside(range)
    }

    /// Those of them that the device would miss. Where it has written since, it misses nothing.
    pub(super) fn unpublished_changes(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        // A fresh look would take the device's latest write for the CPU's.
        if self.has_two_writers() {
            return self.history.stale.inside(range);
        }
        if self.view.coherent {
            return self.cpu_changes(range);
        }
        let parts = self.history.unseen.outside(range).into_iter();
        parts.flat_map(|part| self.cpu_changes(&part)).collect()
    }

    /// Once the sightings have been taken, the changes that are still unclaimed are the stale bytes of `range`.
    pub(crate) fn note_stale(&mut self, range: &Range<usize>) {
        let unclaimed = mem::take(&mut self.history.unclaimed);
        self.history.stale.remove(range);
        self.history.stale.extend(unclaimed.iter().cloned());
    }

    /// The stretches of `range` that both sides have written since a PREREAD.
    pub(super) fn conflicts(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let written = self.history.unseen.inside(range).into_iter();
        let armed = written.flat_map(|part| self.history.writable.inside(&part));
        armed.flat_map(|part| self.cpu_changes(&part)).collect()
    }

    /// The first bytes of `range` that are not synced for this access.
    pub(crate) fn unsynced(&self, range: &Range<usize>, writes: bool) -> Option<Range<usize>> {
        let synced = match writes {
            _ if self.history.paused => return Some(range.clone()),
            true => &self.history.writable,
            false => &self.history.readable,
        };
        synced.outside(range).into_iter().next()
    }

    pub(crate) fn report(&self, kind: Kind, site: Site, message: String, log: &mut Log) {
        log.report(kind, site, || self.account(kind, message));
    }

    pub(super) fn account(&self, kind: Kind, message: String) -> Account {
        Account::new(message, self.notes()).help(self.api.help(kind))
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        let synced = match (self.history.last_sync, self.api) {
            (Some((ops, site)), Api::Safe) if ops.intersects(SyncOps::PRE) => {
                format!("it was last handed to the device at {site}")
            }
            (Some((_, site)), Api::Safe) => format!("it was last taken back at {site}"),
            (Some((ops, site)), _) => {
                let names: Vec<_> = ops.iter_names().map(|(name, _)| name).collect();
                format!("it was last synced at {site}, with {}", names.join(" | "))
            }
            (None, _) => "it was never synced".into(),
        };
        let (len, site) = (self.view.whole().end, self.loaded_at);
        let at = (self.view.segments.first())
            .map_or(String::new(), |first| format!(" at {}", first.addr));
        let loaded = format!("the mapping, {len} bytes{at}, was loaded at {site}");
        let allocated = self.allocated_at.filter(|it| it.key() != site.key());
        let allocated = allocated.map(|site| format!("its memory was allocated at {site}"));
        [loaded, synced].into_iter().chain(allocated).collect()
    }
}
