//! The device's reads and writes.

use std::{ops::Range, thread};

use busdma::{BusAddr, raw::MapId};
use serde_json::json;

use super::{
    Checker, Site, State, Use,
    help::Api,
    log::{Account, Log},
    mapping::Mapping,
};
use crate::Kind;

/// A device's access that the machine refused. The checker has a finding for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the device may not access {address}")]
#[non_exhaustive]
pub struct Fault {
    /// The first address that was refused. The bytes before it were moved.
    pub address: BusAddr,
}

pub(crate) enum Access<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
}

impl Checker {
    /// `cause` is blamed if the address leads to no mapping, live or dead.
    pub(crate) fn access(
        &self,
        start: BusAddr,
        mut access: Access<'_>,
        cause: Site,
    ) -> Result<(), Fault> {
        let mut guard = self.0.state.lock();
        let (total, writes) = match &access {
            Access::Read(bytes) => (bytes.len(), false),
            Access::Write(bytes) => (bytes.len(), true),
        };
        let mut done = 0;
        while done < total {
            let (state, address) = (&mut *guard, start.offset(done));
            let Some((map, range)) = state.find(address.0, total - done, writes) else {
                let memory = self.0.memory.lock();
                let verb = if writes { "wrote" } else { "read" };
                let what = format!("the device {verb} {} bytes at {address}", total - done);
                state.report_stray(&memory, address, what, cause);
                return Err(Fault { address });
            };
            let record = state
                .maps
                .get_mut(&map)
                .expect("a segment belongs to a map");
            // A real device would race with the CPU here, which a thread may not.
            if matches!(record.user, Some((user, Use::Access | Use::Sync)) if user != thread::current().id())
            {
                self.0.map_left.wait(&mut guard);
                continue;
            }
            let mapping = record
                .mapping
                .as_mut()
                .expect("a segment belongs to a mapping");
            mapping.catch_up(&range, &mut state.log);
            let permitted = mapping.permits(writes);
            if mapping.checked && (mapping.needs_syncs() || !permitted) {
                mapping.check_access(&range, writes, &mut state.log);
            }
            if !permitted {
                return Err(Fault { address });
            }
            let part = done..done + range.len();
            done = part.end;
            match &mut access {
                Access::Read(bytes) => {
                    mapping.check_set(&range, &mut state.log);
                    mapping.device_read(range.start, &mut bytes[part]);
                }
                Access::Write(bytes) => mapping.device_write(range.start, &bytes[part]),
            }
            if let Some(track) = &record.track {
                let name = if writes {
                    "device write"
                } else {
                    "device read"
                };
                track.mark(name, json!({ "address": address.to_string(), "offset": range.start, "len": range.len() }));
            }
        }
        Ok(())
    }
}

impl Mapping {
    fn permits(&self, writes: bool) -> bool {
        if writes {
            self.permitted.device_writes()
        } else {
            self.permitted.device_reads()
        }
    }

    /// The first bytes of `range` that are not synced for this access.
    pub(super) fn unsynced(&self, range: &Range<usize>, writes: bool) -> Option<Range<usize>> {
        if self.history.paused {
            return Some(range.clone());
        }
        let synced = if writes {
            &self.history.writable
        } else {
            &self.history.readable
        };
        synced.outside(range).into_iter().next()
    }

    pub(super) fn check_access(&mut self, range: &Range<usize>, writes: bool, log: &mut Log) {
        let history = &self.history;
        let (kind, verb, sync, intended) = match writes {
            true => (
                Kind::MissingPreread,
                "wrote",
                "PREREAD",
                self.direction.device_writes(),
            ),
            false => (
                Kind::MissingPrewrite,
                "read",
                "PREWRITE",
                self.direction.device_reads(),
            ),
        };
        let what = |bytes| format!("the device {verb} bytes {bytes:?}");
        let (site, message) = match self.unsynced(range, writes) {
            Some(bytes) if history.paused => (
                history.last_sync.map(|(_, site)| site),
                what(bytes) + " after this took the buffer back",
            ),
            Some(bytes) if !intended => {
                let loaded = match self.api {
                    Api::C => "with BUS_DMA_NOWRITE".into(),
                    _ => format!("as `{:?}`", self.direction),
                };
                return log.report(kind, self.loaded_at, || Account {
                    message: format!("{}, which were loaded {loaded}", what(bytes)),
                    notes: self.notes(),
                    help: Some(self.api.direction_help(self.direction)),
                });
            }
            Some(bytes) => (
                history.last_prewrite.filter(|_| !writes),
                format!("{}, which had no {sync}", what(bytes)),
            ),
            None => {
                let (site, changed) = match writes {
                    true => (history.last_preread, self.rewritten(range)),
                    false => (
                        history.last_prewrite,
                        self.unpublished_changes(range).into_iter().next(),
                    ),
                };
                let Some(bytes) = changed else { return };
                let since = match self.api {
                    Api::Safe => "they were handed over".into(),
                    _ => format!("the last {sync}"),
                };
                (
                    site,
                    format!("{}, which the CPU wrote after {since}", what(bytes)),
                )
            }
        };
        self.report_unsynced(kind, site.unwrap_or(self.loaded_at), message, log);
    }
}

impl State {
    /// The map that holds `address`, and the bytes of its load from there to the end of the segment.
    /// Where several do, the driver is taken to mean one that is synced for this access, and of
    /// those the one that it handed over last.
    pub(super) fn find(
        &self,
        address: u64,
        len: usize,
        writes: bool,
    ) -> Option<(MapId, Range<usize>)> {
        let lowest = address.saturating_sub(self.longest_segment as u64);
        // Any map's id will do to split the search at `address`.
        let pivot = self.segments.first_key_value()?.0.1;
        let above = self
            .segments
            .range((address, pivot)..)
            .take_while(|(key, _)| key.0 == address);
        let below = self
            .segments
            .range(..(address, pivot))
            .rev()
            .take_while(|(key, _)| key.0 >= lowest);
        let mut best = None;
        for (&(start, map), &(segment_len, offset)) in above.chain(below) {
            let skip = (address - start) as usize;
            let (true, Some(mapping)) = (skip < segment_len, &self.maps[&map].mapping) else {
                continue;
            };
            let range = offset + skip..offset + segment_len.min(skip.saturating_add(len));
            if !self.overlaps {
                return Some((map, range));
            }
            let synced = !mapping.needs_syncs() || mapping.unsynced(&range, writes).is_none();
            let rank = (synced, mapping.history.handover);
            if best.as_ref().is_none_or(|(best, _)| rank > *best) {
                best = Some((rank, (map, range)));
            }
        }
        best.map(|(_, found)| found)
    }
}
