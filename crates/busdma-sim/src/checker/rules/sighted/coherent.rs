//! Telling the two sides' writes apart in coherent memory, for the option `strict`.
//!
//! Both write the same bytes of the file. A change is the device's if it lies where an access has just
//! been sighted, and was not there at the register write before. Any other is the CPU's, unless
//! it lies further on in that access's page and a POSTREAD finds it: the access may have been a long write.
//!
//! A sighting comes before its write, by any length of time. So the CPU's changes are looked for before the
//! sightings are taken, and the latest sighting excuses a change until its access is known to be over.

use std::{mem, ops::Range, thread::ThreadId, time::Duration};

use busdma::raw::SyncOps;

use super::reads::Reads;
use crate::{
    checker::{log::Log, mapping::Mapping, rules::rule::Rule},
    hardware::event::Event,
    ranges::Ranges,
};

/// What the sightings in one load come to.
pub(crate) struct Sighted {
    pub(crate) reads: Reads,
    /// The descriptors of coherent memory at which accesses have been sighted since the bytes were last compared.
    fresh: Vec<Range<usize>>,
    /// Earlier ones, with no change to show for it: a read, or a write that was still on its way. The driver
    /// may be filling these, so they count only at its next syncs.
    unexplained: Ranges,
    /// As far as those accesses can have gone, but for what the CPU had changed before them.
    in_reach: Ranges,
}

impl Rule for Sighted {
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log) {
        match event {
            Event::Syncing(sync) if mapping.needs_syncs() => {
                self.reads.judge(mapping, sync.ops, &sync.range, log)
            }
            Event::Ending => self.reads.settle(mapping, Duration::ZERO, log),
            _ => {}
        }
    }
}

impl Sighted {
    pub(crate) fn new(mapping: &Mapping) -> Self {
        let (fresh, unexplained, in_reach) = Default::default();
        let reads = Reads::new(mapping.is_memory());
        Self {
            reads,
            fresh,
            unexplained,
            in_reach,
        }
    }

    /// `range` is as far as the access can reach. Returns the part of it that is one descriptor.
    pub(crate) fn note(
        &mut self,
        mapping: &Mapping,
        range: Range<usize>,
        prompter: Option<ThreadId>,
        in_sync: bool,
    ) -> Range<usize> {
        let descriptor = self.reads.locate(mapping, &range);
        if mapping.view.coherent {
            self.fresh.push(descriptor.clone());
            self.in_reach.extend(mapping.history.stale.outside(&range));
        }
        (self.reads).note_sighting(mapping, range, descriptor.clone(), prompter, in_sync);
        descriptor
    }

    /// The changes that are the device's. `ops` are those of the sync that is about to be made, if any.
    pub(crate) fn take_writes(&mut self, mapping: &mut Mapping, ops: SyncOps) -> Vec<Range<usize>> {
        if !ops.is_empty() {
            (self.fresh).extend(mem::take(&mut self.unexplained).iter().cloned());
        }
        let mut writes = Vec::new();
        for descriptor in mem::take(&mut self.fresh) {
            let changes = mapping.cpu_changes(&descriptor);
            let changes: Vec<_> = changes
                .iter()
                .flat_map(|it| mapping.history.stale.outside(it))
                .collect();
            if changes.is_empty() && !ops.intersects(SyncOps::PRE) {
                self.unexplained.insert(descriptor);
            }
            for bytes in changes {
                mapping.remember(&bytes);
                // The CPU may just as well have filled a descriptor that the device polls. Where the
                // driver's syncs suggest that, the change is put down to neither.
                let history = &mapping.history;
                let only_sends = history.last_preread.is_none()
                    && history.postreads == 0
                    && !ops.contains(SyncOps::POSTREAD)
                    && history.readable.overlaps(&bytes);
                if !(only_sends || ops.contains(SyncOps::PREWRITE)) {
                    writes.push(bytes);
                }
            }
        }
        writes
    }

    /// Before a sync of `range`, puts the changes that a long write may have made down to neither side.
    pub(crate) fn excuse_long_writes(
        &mut self,
        mapping: &mut Mapping,
        ops: SyncOps,
        range: &Range<usize>,
    ) {
        let changes: Vec<_> = (self.in_reach.inside(range).iter())
            .filter(|_| ops.contains(SyncOps::POSTREAD))
            .flat_map(|part| mapping.history.writable.inside(part))
            .flat_map(|part| mapping.cpu_changes(&part))
            .collect();
        for bytes in &changes {
            mapping.remember(bytes);
            mapping.history.stale.remove(bytes);
        }
        // A POSTREAD that finds nothing may be a poll, with the write still on its way.
        let has_landed = ops.contains(SyncOps::POSTREAD)
            && (!changes.is_empty() || mapping.history.unseen.overlaps(range));
        if has_landed || ops & SyncOps::PRE == SyncOps::PREWRITE {
            self.in_reach.remove(range);
        }
    }
}

/// Puts the changes in a descriptor down to neither side, because the device may have been writing it.
pub(crate) fn excuse_late_write(mapping: &mut Mapping, descriptor: &Range<usize>) {
    for armed in mapping.history.writable.inside(descriptor) {
        for bytes in mapping.history.stale.outside(&armed) {
            mapping.remember(&bytes);
        }
    }
}
