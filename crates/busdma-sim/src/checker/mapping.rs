//! One loaded map: the device's own copy of its bytes, and what each side has done to them.
//!
//! Offsets count from the start of the load.

use std::{
    ops::Range,
    ptr::{self, with_exposed_provenance_mut},
    slice,
};

use busdma::{Direction, Segment, raw::SyncOps};

use super::{Site, external::External, ranges::Ranges};

/// What the device finds in memory that no sync has brought up to date.
const STALE: u8 = 0xa5;

/// Bytes of a load that are contiguous at some address.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub(super) offset: usize,
    pub(super) len: usize,
    pub(super) address: u64,
}

/// The pieces that `range` overlaps, cut down to it. They are sorted by offset.
pub(super) fn clip(
    pieces: &[Piece],
    range: &Range<usize>,
) -> impl Iterator<Item = (Range<usize>, *mut u8)> {
    let first = pieces.partition_point(|piece| piece.offset + piece.len <= range.start);
    let overlapping = pieces[first..]
        .iter()
        .take_while(|piece| piece.offset < range.end);
    overlapping.map(|piece| {
        let part = piece.offset.max(range.start)..(piece.offset + piece.len).min(range.end);
        let address = piece.address as usize + (part.start - piece.offset);
        (part, with_exposed_provenance_mut(address))
    })
}

/// Where two slices of one length differ.
pub(super) fn stretches(a: &[u8], b: &[u8]) -> Vec<Range<usize>> {
    let mut found: Vec<Range<usize>> = Vec::new();
    if a != b {
        for offset in (0..a.len()).filter(|&offset| a[offset] != b[offset]) {
            match found.last_mut() {
                Some(last) if last.end == offset => last.end += 1,
                _ => found.push(offset..offset + 1),
            }
        }
    }
    found
}

/// Appends to a list of pieces, joining what is contiguous.
pub(super) fn extend(pieces: &mut Vec<Piece>, address: u64, len: usize) {
    match pieces.last_mut() {
        Some(last) if last.address + last.len as u64 == address => last.len += len,
        last => {
            let offset = last.map_or(0, |last| last.offset + last.len);
            pieces.push(Piece {
                offset,
                len,
                address,
            });
        }
    }
}

/// Invariant: the memory in `targets` and `originals` is allocated, because the map is loaded.
pub(super) struct Mapping {
    pub(super) loaded_at: Site,
    pub(super) segments: Vec<Segment>,
    /// What an IOMMU lets the device do.
    pub(super) permitted: Direction,
    /// The memory behind the segments: by physical address, and by the process's.
    pub(super) physical: Vec<Piece>,
    pub(super) targets: Vec<Piece>,
    /// The caller's own bytes, which differ from `targets` where they are bounced.
    pub(super) originals: Vec<Piece>,
    /// Coherent memory has no second copy, and needs no syncs.
    pub(super) coherent: bool,
    /// The copy that devices in another process use.
    pub(super) external: Option<External>,
    pub(super) history: History,
    pub(super) copies: Copies,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) last_sync: Option<(SyncOps, Site)>,
    pub(super) last_prewrite: Option<Site>,
    pub(super) last_preread: Option<Site>,
    /// The place of its latest PRE sync among all of the machine's.
    pub(super) handover: u64,
    /// Safe code may have borrowed the caller's bytes, so only its own syncs may look at them.
    pub(super) paused: bool,
    pub(super) postreads: u64,
    pub(super) postreads_since_preread: u64,
    /// Bytes whose copy the device may read, as far as syncs and its own writes go.
    pub(super) readable: Ranges,
    /// Bytes that have had a PREREAD.
    pub(super) writable: Ranges,
    /// Bytes that the device has written, and the CPU has not been shown.
    pub(super) unseen: Ranges,
    /// Bytes of the device's copy that hold something other than an earlier load's.
    defined: Ranges,
}

/// A map's buffers, which its next load uses again.
#[derive(Default)]
pub(super) struct Copies {
    pub(super) device: Vec<u8>,
    /// For `unseen` bytes: what the device's copy held before it wrote them.
    before_write: Vec<u8>,
}

impl Mapping {
    pub(super) fn len(&self) -> usize {
        self.targets.last().map_or(0, |last| last.offset + last.len)
    }

    pub(super) fn allocate_copies(&mut self, checks: bool) {
        let len = if self.coherent { 0 } else { self.len() };
        for (copy, len) in [
            (&mut self.copies.device, len),
            (&mut self.copies.before_write, len * usize::from(checks)),
        ] {
            copy.resize(len.max(copy.len()), STALE);
        }
    }

    /// Shows the device what the CPU has, except where the device has news of its own.
    pub(super) fn publish(&mut self, range: &Range<usize>) {
        for part in self.history.unseen.outside(range) {
            for (part, target) in clip(&self.targets, &part) {
                // SAFETY: the invariant, and the sync's caller keeps other threads from writing.
                unsafe {
                    ptr::copy_nonoverlapping(
                        target,
                        self.copies.device[part.clone()].as_mut_ptr(),
                        part.len(),
                    )
                };
            }
            self.export(&part);
            self.history.defined.insert(part);
        }
    }

    /// Shows the CPU what the device has written.
    pub(super) fn fetch(&mut self, range: &Range<usize>) {
        for part in self.history.unseen.inside(range) {
            for (part, target) in clip(&self.targets, &part) {
                // SAFETY: the invariant, and a POSTREAD's caller lets these bytes be written.
                unsafe {
                    ptr::copy_nonoverlapping(
                        self.copies.device[part.clone()].as_ptr(),
                        target,
                        part.len(),
                    )
                };
            }
        }
        self.history.unseen.remove(range);
    }

    pub(super) fn device_read(&mut self, offset: usize, bytes: &mut [u8]) {
        let range = offset..offset + bytes.len();
        if self.coherent {
            for (part, target) in clip(&self.targets, &range) {
                // SAFETY: the invariant. Coherent memory is shared with the device by design.
                unsafe {
                    ptr::copy(
                        target,
                        bytes[part.start - offset..].as_mut_ptr(),
                        part.len(),
                    )
                };
            }
        } else {
            for stale in self.history.defined.outside(&range) {
                self.copies.device[stale].fill(STALE);
            }
            bytes.copy_from_slice(&self.copies.device[range]);
        }
    }

    pub(super) fn device_write(&mut self, offset: usize, bytes: &[u8], checks: bool) {
        let range = offset..offset + bytes.len();
        if self.coherent {
            for (part, target) in clip(&self.targets, &range) {
                // SAFETY: the invariant. Coherent memory is shared with the device by design.
                unsafe { ptr::copy(bytes[part.start - offset..].as_ptr(), target, part.len()) };
            }
            return;
        }
        if checks {
            for part in self.history.unseen.outside(&range) {
                self.copies.before_write[part.clone()].copy_from_slice(&self.copies.device[part]);
            }
        }
        self.copies.device[range.clone()].copy_from_slice(bytes);
        self.history.defined.insert(range.clone());
        self.history.readable.insert(range.clone());
        self.history.unseen.insert(range);
    }

    /// The stretches of `range` that the CPU has changed since the device's copy was made.
    pub(super) fn unpublished_changes(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let parts = self.history.unseen.outside(range);
        parts
            .iter()
            .flat_map(|part| self.differences(part, &self.copies.device))
            .collect()
    }

    /// The stretches of `range` that both sides have written since a PREREAD.
    pub(super) fn conflicts(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let written = self.history.unseen.inside(range);
        let armed = written
            .iter()
            .flat_map(|part| self.history.writable.inside(part));
        armed
            .flat_map(|part| self.differences(&part, &self.copies.before_write))
            .collect()
    }

    fn differences(&self, range: &Range<usize>, snapshot: &[u8]) -> Vec<Range<usize>> {
        let mut found: Vec<Range<usize>> = Vec::new();
        for (part, original) in clip(&self.originals, range) {
            // SAFETY: the invariant. In a correct driver nothing writes these bytes meanwhile.
            let now = unsafe { slice::from_raw_parts(original, part.len()) };
            let changed = stretches(now, &snapshot[part.clone()]);
            found.extend(
                changed
                    .iter()
                    .map(|it| part.start + it.start..part.start + it.end),
            );
        }
        found
    }

    /// The bytes of the load that lie in the physical range `first..end`.
    pub(super) fn at_physical(&self, first: u64, end: u64) -> Vec<Range<usize>> {
        let overlaps = self.physical.iter().filter_map(|piece| {
            let (from, to) = (
                first.max(piece.address),
                end.min(piece.address + piece.len as u64),
            );
            (from < to).then(|| {
                piece.offset + (from - piece.address) as usize
                    ..piece.offset + (to - piece.address) as usize
            })
        });
        overlaps.collect()
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let synced = match self.history.last_sync {
            Some((ops, site)) => {
                let names: Vec<_> = ops.iter_names().map(|(name, _)| name).collect();
                format!("it was last synced at {}, with {}", site, names.join(" | "))
            }
            None => "it was never synced".into(),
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
        vec![loaded, synced]
    }
}
