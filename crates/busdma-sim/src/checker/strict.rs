//! What the option `strict` adds, beside asking coherent memory for its syncs.

use std::{
    ops::Range,
    thread::{self, ThreadId},
};

use busdma::raw::SyncOps;

use super::{
    Site,
    log::{Account, Log},
    mapping::Mapping,
    pieces::clip,
};
use crate::{Kind, ranges::Ranges};

pub(super) struct Strict {
    cache_line: usize,
    /// Bytes that the CPU wrote after their last PREREAD, and then handed over without one.
    rewritten: Ranges,
    /// Bytes that the device has written since the last sync of their cache lines.
    fresh: Ranges,
    early: Vec<EarlyAccess>,
}

/// A device on a thread of its own may poll coherent memory between the CPU's write and the sync that
/// is about to follow. Only the driver's next sync tells that from a sync that is missing.
struct EarlyAccess {
    kind: Kind,
    site: Site,
    account: Account,
    thread: ThreadId,
}

impl Strict {
    pub(super) fn new(cache_line: usize) -> Self {
        let (rewritten, fresh, early) = Default::default();
        Self {
            cache_line,
            rewritten,
            fresh,
            early,
        }
    }

    pub(super) fn note_device_write(&mut self, range: &Range<usize>) {
        self.fresh.insert(range.clone());
    }
}

impl Mapping {
    /// The first bytes of `range` whose PREREAD the CPU has ended by writing them.
    pub(super) fn rewritten(&self, range: &Range<usize>) -> Option<Range<usize>> {
        let handed_over = self.strict.as_ref()?.rewritten.inside(range);
        (handed_over.into_iter().next())
            .or_else(|| self.unpublished_changes(range).into_iter().next())
    }

    /// Reports an access that lacks its PRE sync, unless that sync may be on its way.
    pub(super) fn report_unsynced(
        &mut self,
        kind: Kind,
        site: Site,
        message: String,
        log: &mut Log,
    ) {
        let thread = thread::current().id();
        let polls = self.coherent && self.history.synced_by.is_some_and(|it| it != thread);
        if !polls {
            return log.report(kind, site, || self.account(kind, message));
        }
        let account = self.account(kind, message);
        if let Some(Strict { early, .. }) = &mut self.strict
            && early.iter().all(|it| it.kind != kind)
        {
            early.push(EarlyAccess {
                kind,
                site,
                account,
                thread,
            });
        }
    }

    /// `ops` are those of the driver's next sync, or the POST ones if there will be none.
    pub(super) fn judge_early_accesses(&mut self, ops: SyncOps, log: &mut Log) {
        let Some(strict) = &mut self.strict else {
            return;
        };
        for access in std::mem::take(&mut strict.early) {
            let awaited = match access.kind {
                Kind::MissingPreread => SyncOps::PREREAD,
                _ => SyncOps::PREWRITE,
            };
            if ops.intersects(SyncOps::POST) || access.thread == thread::current().id() {
                log.report(access.kind, access.site, || access.account);
            } else if !ops.contains(awaited) {
                strict.early.push(access);
            }
        }
    }

    /// Before a sync moves any bytes.
    pub(super) fn check_strictly(
        &mut self,
        ops: SyncOps,
        range: &Range<usize>,
        site: Site,
        log: &mut Log,
    ) {
        self.judge_early_accesses(ops, log);
        let Some(mut strict) = self.strict.take() else {
            return;
        };
        if ops.contains(SyncOps::PREREAD) {
            strict.rewritten.remove(range);
        } else if ops.contains(SyncOps::PREWRITE) {
            for changed in self.cpu_changes(range) {
                strict.rewritten.insert(changed);
            }
        }
        if ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) {
            let synced = self.whole_lines(range, strict.cache_line);
            let shared = strict.fresh.inside(&synced).into_iter().find_map(|device| {
                let lines = self.whole_lines(&device, strict.cache_line);
                Some((self.unpublished_changes(&lines).into_iter().next()?, device))
            });
            if let Some((cpu, device)) = shared.filter(|_| !self.coherent) {
                let message = format!(
                    "before this sync the CPU wrote bytes {cpu:?} and the device bytes {device:?}, which share a {}-byte cache line",
                    strict.cache_line
                );
                log.report(Kind::SharedCacheLine, site, || {
                    self.account(Kind::SharedCacheLine, message)
                });
            }
            strict.fresh.remove(&synced);
        }
        self.strict = Some(strict);
    }

    /// `range`, with the other loaded bytes in its first and last cache line.
    fn whole_lines(&self, range: &Range<usize>, line: usize) -> Range<usize> {
        let mut whole = range.clone();
        for (piece, address) in clip(&self.originals, &(0..self.len())) {
            let past_edge = |offset: usize| (address.addr() + (offset - piece.start)) % line;
            if piece.contains(&range.start) {
                whole.start = range
                    .start
                    .saturating_sub(past_edge(range.start))
                    .max(piece.start);
            }
            if piece.start < range.end && range.end <= piece.end {
                whole.end = (range.end + (line - past_edge(range.end)) % line).min(piece.end);
            }
        }
        whole
    }
}
