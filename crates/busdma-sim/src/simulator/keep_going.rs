//! The option `keep-going`: devices meet the caller's own bytes, as on a machine that needs no syncs.
//!
//! The rules have judged each access by then, so one missing sync does not hide those that follow.

use std::ops::Range;

use crate::{checker::mapping::Mapping, ranges::Ranges};

/// Safe code may have borrowed the bytes, and a driver may have freed those that it has taken back.
fn is_lent(mapping: &Mapping) -> bool {
    !(mapping.view.coherent || mapping.history.paused || mapping.may_be_gone())
}

pub(super) fn before_read(mapping: &mut Mapping, range: &Range<usize>) {
    if is_lent(mapping) && mapping.view.direction.device_reads() {
        mapping.view.make_up_prewrite(range);
        // A device in another process is judged later, by what differs from the last real sync.
        if !mapping.view.is_shared() {
            mapping.remember(range);
        }
    }
}

pub(super) fn after_write(mapping: &mut Mapping, range: &Range<usize>) {
    if is_lent(mapping) && mapping.view.direction.device_writes() {
        // Where both sides have written, the conflict is left to be found.
        let changed = Ranges::from_iter(mapping.cpu_changes(range));
        for part in changed.outside(range) {
            mapping.view.make_up_postread(&part);
            mapping.remember(&part);
        }
    }
}
