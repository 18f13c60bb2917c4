//! `shared-cache-line`.

use std::ops::Range;

use busdma::raw::SyncOps;

use super::rule::Rule;
use crate::{
    checker::{log::Log, mapping::Mapping},
    finding::Kind,
    hardware::{event::Event, pieces::clip},
    ranges::Ranges,
};

pub(crate) struct CacheLines {
    line: usize,
    /// Bytes that the device has written since the last sync of their cache lines.
    fresh: Ranges,
}

impl Rule for CacheLines {
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log) {
        match event {
            Event::Wrote(range) => self.fresh.insert(range.clone()),
            Event::Syncing(sync) if sync.ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) => {
                let synced = self.whole_lines(&sync.range, mapping);
                let shared = self.fresh.inside(&synced).into_iter().find_map(|device| {
                    let lines = self.whole_lines(&device, mapping);
                    Some((
                        mapping.unpublished_changes(&lines).into_iter().next()?,
                        device,
                    ))
                });
                if let Some((cpu, device)) = shared {
                    let message = format!(
                        "before this sync the CPU wrote bytes {cpu:?} and the device bytes {device:?}, which share a {}-byte cache line",
                        self.line
                    );
                    mapping.report(Kind::SharedCacheLine, sync.site, message, log);
                }
                self.fresh.remove(&synced);
            }
            _ => {}
        }
    }
}

impl CacheLines {
    pub(crate) fn new(line: usize) -> Self {
        let fresh = Ranges::default();
        Self { line, fresh }
    }

    /// `range`, with the other loaded bytes in its first and last cache line.
    fn whole_lines(&self, range: &Range<usize>, mapping: &Mapping) -> Range<usize> {
        let (mut whole, line) = (range.clone(), self.line);
        for (piece, address) in clip(&mapping.view.originals, &mapping.view.whole()) {
            let past_edge = |offset: usize| (address.addr() + (offset - piece.start)) % line;
            if piece.contains(&range.start) {
                whole.start = (range.start.saturating_sub(past_edge(range.start))).max(piece.start);
            }
            if piece.start < range.end && range.end <= piece.end {
                whole.end = (range.end + (line - past_edge(range.end)) % line).min(piece.end);
            }
        }
        whole
    }
}
