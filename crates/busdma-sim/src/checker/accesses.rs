//! The device's reads and writes.

use std::ops::Range;

use busdma::{BusAddr, Segment, raw::MapId};
use serde_json::json;

use super::{Checker, Site, State, Use, log::Log, mapping::Mapping};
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
                state.report_stray(address, total - done, writes, cause);
                return Err(Fault { address });
            };
            let record = state
                .maps
                .get_mut(&map)
                .expect("a segment belongs to a map");
            // A real device would race with the CPU here, which a thread may not.
            if matches!(record.user, Some((_, Use::Access))) {
                self.0.map_left.wait(&mut guard);
                continue;
            }
            let mapping = record
                .mapping
                .as_mut()
                .expect("a segment belongs to a mapping");
            let permitted = mapping.permits(writes);
            if state.log.checks && !(mapping.coherent && permitted) {
                mapping.check_access(&range, writes, &mut state.log);
            }
            if !permitted {
                return Err(Fault { address });
            }
            let part = done..done + range.len();
            done = part.end;
            match &mut access {
                Access::Read(bytes) => mapping.device_read(range.start, &mut bytes[part]),
                Access::Write(bytes) => {
                    mapping.device_write(range.start, &bytes[part], state.log.checks)
                }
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
    fn unsynced(&self, range: &Range<usize>, writes: bool) -> Option<Range<usize>> {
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

    pub(super) fn check_access(&self, range: &Range<usize>, writes: bool, log: &mut Log) {
        let mut report = |kind, site: Option<Site>, message| {
            log.report(kind, site.unwrap_or(self.loaded_at), || {
                (message, self.notes())
            });
        };
        let prewrite = self.history.last_prewrite;
        match (self.unsynced(range, writes), writes) {
            (Some(bytes), _) if self.history.paused => {
                let (kind, verb) = match writes {
                    true => (Kind::MissingPreread, "wrote"),
                    false => (Kind::MissingPrewrite, "read"),
                };
                let pause = self.history.last_sync.map(|(_, site)| site);
                let message =
                    format!("the device {verb} bytes {bytes:?} after this took the buffer back");
                report(kind, pause, message);
            }
            (Some(bytes), true) => report(
                Kind::MissingPreread,
                None,
                format!("the device wrote bytes {bytes:?}, which had no PREREAD"),
            ),
            (Some(bytes), false) => {
                report(
                    Kind::MissingPrewrite,
                    prewrite,
                    format!("the device read bytes {bytes:?}, which had no PREWRITE"),
                );
            }
            (None, true) => {}
            (None, false) => {
                if let Some(bytes) = self.unpublished_changes(range).first() {
                    let message = format!(
                        "the device read bytes {bytes:?}, which the CPU wrote after the last PREWRITE"
                    );
                    report(Kind::MissingPrewrite, prewrite, message);
                }
            }
        }
    }
}

impl State {
    /// The map that holds `address`, and the bytes of its load from there to the end of the segment.
    /// Where several do, the driver is taken to mean one that is synced for this access, and of
    /// those the one that it handed over last.
    fn find(&self, address: u64, len: usize, writes: bool) -> Option<(MapId, Range<usize>)> {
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
            let synced = mapping.coherent || mapping.unsynced(&range, writes).is_none();
            let rank = (synced, mapping.history.handover);
            if best.as_ref().is_none_or(|(best, _)| rank > *best) {
                best = Some((rank, (map, range)));
            }
        }
        best.map(|(_, found)| found)
    }

    fn report_stray(&mut self, address: BusAddr, len: usize, writes: bool, cause: Site) {
        let what = format!(
            "the device {} {len} bytes at {address}",
            if writes { "wrote" } else { "read" }
        );
        let holds = |segment: &Segment| address.0.wrapping_sub(segment.addr.0) < segment.len as u64;
        let low_half_holds = |segment: &Segment| {
            holds(&Segment {
                addr: BusAddr(segment.addr.0 & 0xffff_ffff),
                ..*segment
            })
        };
        let live = |test: &dyn Fn(&Segment) -> bool| {
            let mut mappings = self.maps.values().filter_map(|map| map.mapping.as_ref());
            mappings.find(|mapping| mapping.segments.iter().any(test))
        };
        if let Some(dead) = self
            .unloaded
            .iter()
            .find(|dead| dead.segments.iter().any(holds))
        {
            let notes = vec![format!("the mapping was loaded at {}", dead.loaded_at)];
            self.log.report(Kind::UseAfterUnload, dead.unloaded_at, || {
                (what + ", after this unload", notes)
            });
        } else if let Some(mapping) = live(&low_half_holds) {
            let message = what
                + ", which matches the low half of this mapping's address: it was cut to 32 bits";
            self.log
                .report(Kind::UnmappedAccess, mapping.loaded_at, || {
                    (message, mapping.notes())
                });
        } else if let Some(mapping) = live(&|segment| segment.addr.offset(segment.len) == address) {
            let message = what + ", just past the end of a segment";
            self.log
                .report(Kind::UnmappedAccess, cause, || (message, mapping.notes()));
        } else {
            self.log.report(Kind::UnmappedAccess, cause, || {
                (what + ", where nothing is mapped", Vec::new())
            });
        }
    }
}
