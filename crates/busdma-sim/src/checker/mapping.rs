//! One loaded map: the device's own copy of its bytes, and what each side has done to them.
//!
//! Offsets count from the start of the load.

use std::{ops::Range, thread::ThreadId};

use busdma::{Direction, Segment, raw::SyncOps};

use super::{
    Site,
    external::External,
    help::Api,
    log::Account,
    pieces::{Piece, gather, gather_if_mapped, scatter},
    strict::Strict,
    watch::Watch,
};
use crate::{
    Kind,
    ranges::{Ranges, stretches},
};

/// What the device finds in memory that no sync has brought up to date.
pub(super) const STALE: u8 = 0xa5;

/// Invariant: the memory in `targets` and `originals` is allocated, because the map is loaded. If the
/// driver is seen to have freed it, both are emptied.
pub(super) struct Mapping {
    pub(super) loaded_at: Site,
    /// For DMA memory.
    pub(super) allocated_at: Option<Site>,
    pub(super) api: Api,
    pub(super) segments: Vec<Segment>,
    /// What the load said that the device would do, and what an IOMMU lets it do.
    pub(super) direction: Direction,
    pub(super) permitted: Direction,
    /// The memory behind the segments: by physical address, and by the process's.
    pub(super) physical: Vec<Piece>,
    pub(super) targets: Vec<Piece>,
    /// The caller's own bytes, which differ from `targets` where they are bounced.
    pub(super) originals: Vec<Piece>,
    /// Coherent memory has no second copy: each side sees the other's writes at once.
    pub(super) coherent: bool,
    /// Whether mistakes are looked for.
    pub(super) checked: bool,
    /// Present if the driver is held to the letter of the manual page.
    pub(super) strict: Option<Strict>,
    /// Present if the CPU is watched.
    pub(super) watch: Option<Watch>,
    /// The copy that devices in another process use.
    pub(super) external: Option<External>,
    pub(super) history: History,
    pub(super) copies: Copies,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) last_sync: Option<(SyncOps, Site)>,
    pub(super) synced_by: Option<ThreadId>,
    pub(super) last_prewrite: Option<Site>,
    pub(super) last_preread: Option<Site>,
    /// The place of its latest PRE sync among all of the machine's.
    pub(super) handover: u64,
    /// Safe code may have borrowed the caller's bytes, so only its own syncs may look at them.
    pub(super) paused: bool,
    /// Whether a PREREAD has copied nothing into bounce space.
    pub(super) was_given_up: bool,
    pub(super) postreads: u64,
    pub(super) postreads_since_preread: u64,
    /// Bytes whose copy the device may read, as far as syncs and its own writes go.
    pub(super) readable: Ranges,
    /// Bytes that have had a PREREAD.
    pub(super) writable: Ranges,
    /// Bytes that the device has written, and that no POSTREAD has followed.
    pub(super) unseen: Ranges,
    /// Bytes of the device's copy that hold something other than an earlier load's.
    defined: Ranges,
    /// The same for the CPU's.
    remembered: Ranges,
}

/// A map's buffers, which its next load uses again.
#[derive(Default)]
pub(super) struct Copies {
    pub(super) device: Vec<u8>,
    /// What the caller's bytes held when they were last handed over or filled by the device. Where
    /// they differ now, the CPU has written them since.
    cpu: Vec<u8>,
}

impl Copies {
    /// Whether the CPU had `count` zeros in a row in `range`, at its last sync.
    pub(super) fn has_zeros(&self, range: Range<usize>, count: usize) -> bool {
        let mut runs = self.cpu[range].split(|&byte| byte != 0);
        runs.any(|run| run.len() >= count)
    }
}

impl Mapping {
    pub(super) fn len(&self) -> usize {
        self.physical
            .last()
            .map_or(0, |last| last.offset + last.len)
    }

    pub(super) fn was_freed(&self) -> bool {
        self.originals.is_empty() && !self.physical.is_empty()
    }

    /// Many drivers complete a request between its POST sync and its unload, and its owner may then free
    /// the buffer. With a device in another process, every register write looks at it meanwhile.
    fn may_be_gone(&self) -> bool {
        let taken_back =
            (self.history.last_sync).is_some_and(|(ops, _)| !ops.intersects(SyncOps::PRE));
        taken_back && self.external.is_some() && self.allocated_at.is_none()
    }

    /// The segment that holds a byte, and how far into it that lies.
    fn locate(&self, mut offset: usize) -> Option<(&Segment, usize)> {
        self.segments
            .iter()
            .find_map(|segment| match offset.checked_sub(segment.len) {
                Some(rest) => {
                    offset = rest;
                    None
                }
                None => Some((segment, offset)),
            })
    }

    pub(super) fn bus_address(&self, offset: usize) -> u64 {
        (self.locate(offset)).map_or(0, |(segment, skip)| segment.addr.offset(skip).0)
    }

    pub(super) fn starts_segment(&self, offset: usize) -> bool {
        self.locate(offset).is_some_and(|(_, skip)| skip == 0)
    }

    pub(super) fn needs_syncs(&self) -> bool {
        !self.coherent || self.strict.is_some()
    }

    pub(super) fn allocate_copies(&mut self) {
        let len = self.len();
        let follows_cpu = self.checked && self.needs_syncs();
        for (copy, needed) in [
            (&mut self.copies.device, !self.coherent),
            (&mut self.copies.cpu, follows_cpu),
        ] {
            if needed && copy.len() < len {
                copy.resize(len, STALE);
            }
        }
    }

    /// Shows the device what the CPU has, except where the device has news of its own.
    pub(super) fn publish(&mut self, range: &Range<usize>) {
        if self.coherent {
            return;
        }
        for part in self.history.unseen.outside(range) {
            // SAFETY: the invariant, and the sync's caller keeps other threads from writing.
            unsafe {
                gather(
                    &self.targets,
                    part.start,
                    &mut self.copies.device[part.clone()],
                )
            };
            self.export(&part);
            self.history.defined.insert(part);
        }
    }

    /// Shows the CPU what the device has written.
    pub(super) fn fetch(&mut self, range: &Range<usize>) {
        for part in self.history.unseen.inside(range) {
            if !self.coherent {
                let written = &self.copies.device[part.clone()];
                // SAFETY: the invariant, and a POSTREAD's caller lets these bytes be written.
                unsafe { scatter(&self.targets, part.start, written) };
                if self.checked {
                    self.copies.cpu[part.clone()].copy_from_slice(written);
                    self.history.remembered.insert(part);
                }
            }
        }
        self.history.unseen.remove(range);
    }

    /// Takes the caller's bytes as they are now for the ones that later changes are told from.
    pub(super) fn remember(&mut self, range: &Range<usize>) {
        // SAFETY: the invariant, and the sync's caller keeps other threads from writing.
        unsafe {
            gather(
                &self.originals,
                range.start,
                &mut self.copies.cpu[range.clone()],
            )
        };
        self.history.remembered.insert(range.clone());
    }

    pub(super) fn device_read(&mut self, offset: usize, bytes: &mut [u8]) {
        let range = offset..offset + bytes.len();
        if self.coherent {
            // SAFETY: the invariant. Coherent memory is shared with the device by design.
            unsafe { gather(&self.targets, offset, bytes) };
        } else {
            for stale in self.history.defined.outside(&range) {
                self.copies.device[stale].fill(STALE);
            }
            bytes.copy_from_slice(&self.copies.device[range]);
        }
    }

    pub(super) fn device_write(&mut self, offset: usize, bytes: &[u8]) {
        let range = offset..offset + bytes.len();
        if self.coherent {
            // SAFETY: the invariant. Coherent memory is shared with the device by design.
            unsafe { scatter(&self.targets, offset, bytes) };
            if !self.needs_syncs() {
                return;
            }
            self.copies.cpu[range.clone()].copy_from_slice(bytes);
            self.history.remembered.insert(range.clone());
        } else {
            self.copies.device[range.clone()].copy_from_slice(bytes);
            self.history.defined.insert(range.clone());
        }
        self.note_device_write(range);
    }

    pub(super) fn note_device_write(&mut self, range: Range<usize>) {
        if let Some(strict) = &mut self.strict {
            strict.note_device_write(&range);
        }
        self.history.readable.insert(range.clone());
        self.history.unseen.insert(range.clone());
        self.watch_device_write(&range);
    }

    /// The stretches of `range` that the CPU has changed since they were last remembered.
    pub(super) fn cpu_changes(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        const STEP: usize = 4096;
        let (mut found, mut now) = (Ranges::default(), [0; STEP]);
        for part in self.history.remembered.inside(range) {
            for start in part.clone().step_by(STEP) {
                let now = &mut now[..STEP.min(part.end - start)];
                // SAFETY: the invariant. In a correct driver nothing writes these bytes meanwhile.
                unsafe {
                    if !self.may_be_gone() {
                        gather(&self.originals, start, now);
                    } else if !gather_if_mapped(&self.originals, start, now) {
                        continue;
                    }
                }
                for changed in stretches(now, &self.copies.cpu[start..start + now.len()]) {
                    found.insert(start + changed.start..start + changed.end);
                }
            }
        }
        found.inside(range)
    }

    /// Those of them that the device would miss. Where it has written its own copy, it misses nothing.
    pub(super) fn unpublished_changes(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        if self.coherent {
            return self.cpu_changes(range);
        }
        let parts = self.history.unseen.outside(range);
        parts
            .iter()
            .flat_map(|part| self.cpu_changes(part))
            .collect()
    }

    /// The stretches of `range` that both sides have written since a PREREAD.
    pub(super) fn conflicts(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let written = self.history.unseen.inside(range);
        let armed = written
            .iter()
            .flat_map(|part| self.history.writable.inside(part));
        armed.flat_map(|part| self.cpu_changes(&part)).collect()
    }

    pub(super) fn account(&self, kind: Kind, message: String) -> Account {
        Account {
            message,
            notes: self.notes(),
            help: Some(self.api.help(kind)),
        }
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let synced = match (self.history.last_sync, self.api) {
            (Some((ops, site)), Api::Safe) if ops.intersects(SyncOps::PRE) => {
                format!("it was last handed to the device at {site}")
            }
            (Some((_, site)), Api::Safe) => format!("it was last taken back at {site}"),
            (Some((ops, site)), _) => {
                let names: Vec<_> = ops.iter_names().map(|(name, _)| name).collect();
                format!("it was last synced at {site}, with {}", names.join(" | "))
            }
            (None, _) => "it was never synced".into(),
        };
        let at = self
            .segments
            .first()
            .map_or(String::new(), |first| format!(" at {}", first.addr));
        let loaded = format!(
            "the mapping, {} bytes{at}, was loaded at {}",
            self.len(),
            self.loaded_at
        );
        let allocated = self.allocated_at.filter(|&site| site != self.loaded_at);
        let allocated = allocated.map(|site| format!("its memory was allocated at {site}"));
        [loaded, synced].into_iter().chain(allocated).collect()
    }
}
