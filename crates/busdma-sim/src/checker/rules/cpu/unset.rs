//! `uninitialised-data`.

use std::ops::Range;

use busdma::raw::SyncOps;

use super::guards;
use crate::{
    checker::{log::Log, mapping::Mapping, rules::rule::Rule},
    finding::Kind,
    hardware::{
        event::Event,
        pieces::{addresses_of, clip},
    },
    ranges::Ranges,
    valgrind::{self, Place},
};

/// The bytes that nothing had set when a sync showed them to the device.
#[derive(Default)]
pub(crate) struct Unset(Ranges);

impl Rule for Unset {
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log) {
        match event {
            Event::Synced(sync) if sync.ops.intersects(SyncOps::PRE) && !mapping.view.coherent => {
                self.0.remove(&sync.range);
                for part in mapping.history.unseen.outside(&sync.range) {
                    self.0.extend(unset_now(&part, mapping));
                }
            }
            Event::Wrote(range) => self.0.remove(range),
            Event::Read(range) => self.check(range, mapping, log),
            _ => {}
        }
    }
}

impl Unset {
    fn check(&self, range: &Range<usize>, mapping: &Mapping, log: &mut Log) {
        let unset = match mapping.view.coherent {
            true => unset_now(range, mapping),
            false => self.0.inside(range),
        };
        // Bytes that the CPU has set since their sync lack only the next one.
        let still_unset =
            |bytes: &&Range<usize>| mapping.history.paused || !unset_now(bytes, mapping).is_empty();
        let Some(bytes) = unset.iter().find(still_unset) else {
            return;
        };
        log.report(Kind::UninitialisedData, mapping.loaded_at, || {
            let message = format!("the device read bytes {bytes:?}, which nothing had set");
            let mut account = mapping.account(Kind::UninitialisedData, message);
            if !mapping.is_memory()
                && let Some(first) = addresses_of(&mapping.view.originals, bytes).next()
                && let Place::Allocated(Some(site)) = valgrind::locate(first.start)
            {
                (account.notes).push(format!("the buffer was allocated at {site}"));
            }
            account
        });
    }
}

/// Guarded bytes are ones that the device has set.
fn unset_now(range: &Range<usize>, mapping: &Mapping) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    for (part, start) in clip(&mapping.view.originals, range) {
        let offset = |address: usize| part.start + (address - start.addr());
        for open in guards::unguarded(&(start.addr()..start.addr() + part.len())) {
            let unset = valgrind::unset_bytes(open).unwrap_or_default();
            found.extend(unset.iter().map(|it| offset(it.start)..offset(it.end)));
        }
    }
    found
}
