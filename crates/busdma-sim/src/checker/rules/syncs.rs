//! The three `missing-` kinds of sync, and `write-conflict`.

use std::{
    mem,
    ops::Range,
    thread::{self, ThreadId},
};

use busdma::raw::SyncOps;

use super::rule::Rule;
use crate::{
    checker::{
        help::Api,
        log::{Account, Log},
        mapping::Mapping,
    },
    finding::Kind,
    hardware::event::{Event, Sync},
    ranges::Ranges,
    site::Site,
};

#[derive(Default)]
pub(crate) struct Syncs {
    /// Under `strict`, bytes that the CPU wrote after their last PREREAD, and then handed over without one.
    rewritten: Ranges,
    early: Vec<EarlyAccess>,
}

/// A device on a thread of its own may poll coherent memory between the CPU's write and the sync that
/// is about to follow, and a write that is inferred there may have been the CPU's. Only the
/// driver's next sync tells that from a sync that is missing.
struct EarlyAccess {
    kind: Kind,
    site: Site,
    account: Account,
    /// A sync with any of these clears it, unless the thread of the access makes it.
    awaited: SyncOps,
    thread: Option<ThreadId>,
}

impl Rule for Syncs {
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log) {
        match event {
            Event::Accessing(range, writes)
                if mapping.needs_syncs() || !mapping.view.permits(writes) =>
            {
                self.check_access(range, writes, mapping, log);
            }
            Event::Syncing(sync) if mapping.needs_syncs() => self.check_sync(sync, mapping, log),
            Event::Ending => self.judge_early_accesses(SyncOps::POST, log),

            _ => {}
        }
    }
}

impl Syncs {
    fn check_access(
        &mut self,
        range: &Range<usize>,
        writes: bool,
        mapping: &Mapping,
        log: &mut Log,
    ) {
        let (history, direction) = (&mapping.history, mapping.view.direction);
        let (kind, verb, sync) = match writes {
            true => (Kind::MissingPreread, "wrote", "PREREAD"),
            false => (Kind::MissingPrewrite, "read", "PREWRITE"),
        };
        let (last, intended) = match writes {
            true => (history.last_preread, direction.device_writes()),
            false => (history.last_prewrite, direction.device_reads()),
        };
        let what = |bytes| format!("the device {verb} bytes {bytes:?}");
        let (site, message) = match mapping.unsynced(range, writes) {
            Some(bytes) if history.paused => (
                history.last_sync.map(|(_, site)| site),
                what(bytes) + " after this took the buffer back",
            ),
            Some(bytes) if !intended => {
                let loaded = match mapping.api {
                    Api::C => "with BUS_DMA_NOWRITE".into(),
                    _ => format!("as `{direction:?}`"),
                };
                let message = format!("{}, which were loaded {loaded}", what(bytes));
                let help = mapping.api.direction_help(direction);
                return log.report(kind, mapping.loaded_at, || {
                    mapping.account(kind, message).help(help)
                });
            }
            Some(bytes) => (
                last.filter(|_| !writes),
                what(bytes) + ", which had no " + sync,
            ),
            // The sync of a descriptor that the CPU is still filling is yet to come.
            None if (writes && !mapping.strict) || (history.polled && mapping.is_memory()) => {
                return;
            }
            None => {
                let rewritten = self.rewritten.inside(range).into_iter().filter(|_| writes);
                let Some(bytes) = rewritten.chain(mapping.unpublished_changes(range)).next() else {
                    return;
                };
                let since = match mapping.api {
                    Api::Safe => "they were handed over".into(),
                    _ => format!("the last {sync}"),
                };
                (last, what(bytes) + ", which the CPU wrote after " + &since)
            }
        };
        let (site, thread) = (site.unwrap_or(mapping.loaded_at), thread::current().id());
        let runs_beside = mapping.view.coherent && history.synced_by.is_some_and(|it| it != thread);
        let (awaited, thread) = match writes {
            true if mapping.has_two_writers() => (SyncOps::PRE, None),
            _ if !(runs_beside || (history.polled && mapping.is_memory())) => {
                return mapping.report(kind, site, message, log);
            }
            true => (SyncOps::PREREAD, runs_beside.then_some(thread)),
            false => (SyncOps::PREWRITE, runs_beside.then_some(thread)),
        };
        if self.early.iter().all(|it| it.kind != kind) {
            self.early.push(EarlyAccess {
                kind,
                site,
                account: mapping.account(kind, message),
                awaited,
                thread,
            });
        }
    }

    /// `ops` are those of the driver's next sync, or the POST ones if there will be none.
    fn judge_early_accesses(&mut self, ops: SyncOps, log: &mut Log) {
        for access in mem::take(&mut self.early) {
            if ops.intersects(SyncOps::POST) || access.thread == Some(thread::current().id()) {
                log.report(access.kind, access.site, || access.account);
            } else if !ops.intersects(access.awaited) {
                self.early.push(access);
            }
        }
    }

    fn check_sync(&mut self, sync: &Sync, mapping: &Mapping, log: &mut Log) {
        let (ops, range) = (sync.ops, &sync.range);
        self.judge_early_accesses(ops, log);
        if ops.contains(SyncOps::PREREAD) {
            self.rewritten.remove(range);
        } else if mapping.strict && ops.contains(SyncOps::PREWRITE) {
            self.rewritten.extend(mapping.unpublished_changes(range));
        }
        // In coherent memory the later write wins, as the driver meant it to.
        if ops.intersects(SyncOps::PRE | SyncOps::POSTREAD)
            && !mapping.view.coherent
            && let Some(bytes) = mapping.conflicts(range).first()
        {
            let since = match mapping.api {
                Api::Safe => "handed them over",
                _ => "PREREAD",
            };
            let message =
                format!("the CPU and the device both wrote bytes {bytes:?} after this {since}");
            let preread = mapping.history.last_preread.unwrap_or(sync.site);
            mapping.report(Kind::WriteConflict, preread, message, log);
        }
    }
}

pub(crate) fn check_unload(site: Site, mapping: &Mapping, log: &mut Log) {
    let history = &mapping.history;
    // A polled ring may be torn down with its last completion unread.
    let polled =
        history.postreads_since_preread > 1 || (mapping.is_memory() && history.postreads > 0);
    // A write to a paused or freed buffer, or against the direction, has been reported as that.
    let view = &mapping.view;
    let reported = history.paused || !view.direction.device_writes() || view.is_disconnected();
    if let Some(bytes) = history.unseen.first().filter(|_| !(polled || reported)) {
        let why = match mapping.api {
            Api::Safe => "which were not read",
            _ => "and no POSTREAD followed",
        };
        let message = format!("the device wrote bytes {bytes:?}, {why} before this unload");
        mapping.report(Kind::MissingPostread, site, message, log);
    }
}
