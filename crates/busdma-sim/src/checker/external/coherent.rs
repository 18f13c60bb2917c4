//! Telling the two sides' writes apart in coherent memory, for the option `strict`.
//!
//! Both write the same bytes of the file. A change is the device's if it begins where an access has been
//! sighted, and was not there at the register write before. Any other is the CPU's.

use busdma::raw::SyncOps;

use super::super::{log::Log, mapping::Mapping, ranges::Ranges};

impl Mapping {
    /// `ops` are those of the sync that is about to be made, if any.
    pub(super) fn import_coherent(&mut self, ops: SyncOps, log: &mut Log) {
        let Some(external) = &self.external else {
            return;
        };
        let touched = external.touched.inside(&(0..self.len()));
        let changes = touched.iter().flat_map(|it| self.cpu_changes(it));
        let changes: Vec<_> = changes
            .flat_map(|it| external.reads.stale.outside(&it))
            .collect();

        let history = &self.history;
        let receives = history.last_preread.is_some()
            || history.postreads > 0
            || ops.contains(SyncOps::POSTREAD);
        for bytes in &changes {
            self.remember(bytes);
            // The CPU may just as well have filled a descriptor that the device polls.
            let is_for_reading =
                ops.contains(SyncOps::PREWRITE) || !self.history.readable.inside(bytes).is_empty();
            if receives || !is_for_reading {
                self.check_access(bytes, true, log);
                self.note_written(bytes);
                self.note_device_write(bytes.clone());
            }
        }

        let Some(external) = &mut self.external else {
            return;
        };
        // A sighting that has explained nothing may be that of a write which is still on its way.
        for bytes in changes {
            let descriptor = external.reads.descriptor(bytes.start);
            let start = touched
                .iter()
                .rfind(|it| it.start <= bytes.start)
                .map_or(0, |it| it.start);
            external
                .touched
                .remove(&(start..descriptor.end.max(bytes.end)));
        }
        if ops.intersects(SyncOps::PRE) {
            external.touched = Ranges::default();
        }
    }
}
