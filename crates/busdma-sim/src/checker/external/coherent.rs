//! Telling the two sides' writes apart in coherent memory, for the option `strict`.
//!
//! Both write the same bytes of the file. A change is the device's if it lies where an access has just
//! been sighted, and was not there at the register write before. Any other is the CPU's, unless
//! it lies further on in that access's page and a POSTREAD finds it: the access may have been a long write.

use std::{mem, ops::Range};

use busdma::raw::SyncOps;

use super::{
    super::{log::Log, mapping::Mapping},
    External,
};
use crate::ranges::Ranges;

/// The descriptors at which accesses have been sighted.
#[derive(Default)]
pub(super) struct Touched {
    /// Since the bytes were last compared.
    pub(super) fresh: Vec<Range<usize>>,
    /// Earlier, with no change to show for it: a read, or a write that was still on its way. The driver
    /// may be filling these, so they count only at its next syncs.
    unexplained: Ranges,
    /// As far as those accesses can have gone, but for what the CPU had changed before them.
    pub(super) in_reach: Ranges,
}

impl Mapping {
    /// `ops` are those of the sync that is about to be made, if any.
    pub(super) fn import_coherent(&mut self, ops: SyncOps, log: &mut Log) {
        let Some(mut touched) = self.external.as_mut().map(|it| mem::take(&mut it.touched)) else {
            return;
        };
        if !ops.is_empty() {
            let earlier = mem::take(&mut touched.unexplained).inside(&(0..self.len()));
            touched.fresh.extend(earlier);
        }
        for descriptor in mem::take(&mut touched.fresh) {
            let stale = self.external.iter().map(|it| &it.reads.stale);
            let changes = self.cpu_changes(&descriptor);
            let changes: Vec<_> = stale
                .flat_map(|stale| changes.iter().flat_map(|it| stale.outside(it)))
                .collect();
            if changes.is_empty() && !ops.intersects(SyncOps::PRE) {
                touched.unexplained.insert(descriptor);
            }
            changes
                .into_iter()
                .for_each(|bytes| self.import_change(bytes, ops, log));
        }
        if let Some(external) = &mut self.external {
            external.touched = touched;
        }
    }

    /// Before a sync of `range`, puts the changes that a long write may have made down to neither side.
    pub(super) fn excuse_long_writes(&mut self, ops: SyncOps, range: &Range<usize>) {
        let in_reach = (self.external.iter()).flat_map(|it| it.touched.in_reach.inside(range));
        let changes: Vec<_> = in_reach
            .filter(|_| ops.contains(SyncOps::POSTREAD))
            .flat_map(|part| self.history.writable.inside(&part))
            .flat_map(|part| self.cpu_changes(&part))
            .collect();
        changes.iter().for_each(|bytes| self.remember(bytes));
        // A POSTREAD that finds nothing may be a poll, with the write still on its way.
        let has_landed = ops.contains(SyncOps::POSTREAD)
            && (!changes.is_empty() || self.history.unseen.overlaps(range));
        if let Some(External { reads, touched, .. }) = &mut self.external {
            changes.iter().for_each(|bytes| reads.stale.remove(bytes));
            if has_landed || ops & SyncOps::PRE == SyncOps::PREWRITE {
                touched.in_reach.remove(range);
            }
        }
    }

    /// The CPU may just as well have filled a descriptor that the device polls. Where the driver's syncs
    /// suggest that, the change is put down to neither.
    fn import_change(&mut self, bytes: Range<usize>, ops: SyncOps, log: &mut Log) {
        self.remember(&bytes);
        let history = &self.history;
        let only_sends = history.last_preread.is_none()
            && history.postreads == 0
            && !ops.contains(SyncOps::POSTREAD)
            && !history.readable.inside(&bytes).is_empty();
        if !(only_sends || ops.contains(SyncOps::PREWRITE)) {
            self.check_access(&bytes, true, log);
            self.note_written(&bytes, ops);
            self.note_device_write(bytes);
        }
    }
}
