//! Devices in another process. Their accesses cannot be seen, so the two views of memory are compared.

use std::{ops::Range, ptr, sync::Arc};

use busdma::{Direction, raw::SyncOps};

use super::{
    Checker,
    log::Log,
    mapping::Mapping,
    pieces::{Piece, clip, stretches},
};
use crate::{Kind, external::Gateway, shared_ram::SharedRam};

/// A mapping's place in the shared file.
pub(super) struct External {
    /// Keeps `pieces` mapped.
    _ram: Arc<SharedRam>,
    pieces: Vec<Piece>,
    direction: Direction,
    /// What the file held when it was last read or written.
    known: Vec<u8>,
    /// Bytes that were stale when a register was written, if no PREWRITE has come since.
    stale: Option<Range<usize>>,
}

impl External {
    fn read(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.pieces.iter().map(|piece| piece.len).sum()];
        for (part, shared) in clip(&self.pieces, &(0..bytes.len())) {
            // SAFETY: the piece is mapped. A write that this catches halfway is completed by the next read.
            unsafe {
                ptr::copy_nonoverlapping(shared, bytes[part.clone()].as_mut_ptr(), part.len())
            };
        }
        bytes
    }
}

impl Mapping {
    pub(super) fn share(&mut self, ram: Option<Arc<SharedRam>>, direction: Direction) {
        let Some(ram) = ram else {
            return;
        };
        for piece in &self.physical {
            ram.open_for_good(piece.address..piece.address + piece.len as u64);
        }
        if self.coherent {
            return;
        }
        let in_file = |piece: &Piece| {
            let pointer = ram.pointer(piece.address, piece.len);
            let address = pointer
                .expect("a mapping lies beyond the shared RAM")
                .expose_provenance();
            Piece {
                address: address as u64,
                ..*piece
            }
        };
        let pieces = self.physical.iter().map(in_file).collect();
        let mut external = External {
            _ram: ram,
            pieces,
            direction,
            known: Vec::new(),
            stale: None,
        };
        external.known = external.read();
        self.external = Some(external);
    }

    /// Writes only what has changed, because the device may be writing the rest.
    pub(super) fn export(&mut self, range: &Range<usize>) {
        let Some(external) = &mut self.external else {
            return;
        };
        let (new, known) = (
            &self.copies.device[range.clone()],
            &mut external.known[range.clone()],
        );
        for changed in stretches(new, known) {
            for (part, shared) in clip(
                &external.pieces,
                &(range.start + changed.start..range.start + changed.end),
            ) {
                // SAFETY: the piece is mapped.
                unsafe {
                    ptr::copy_nonoverlapping(
                        self.copies.device[part.clone()].as_ptr(),
                        shared,
                        part.len(),
                    )
                };
            }
        }
        known.copy_from_slice(new);
    }

    /// Takes each change in the file for a write by the device.
    pub(super) fn import(&mut self, log: &mut Log) {
        // Where the device only reads, a change comes from another mapping of the same bytes.
        let Some(external) = self
            .external
            .as_mut()
            .filter(|it| it.direction.device_writes())
        else {
            return;
        };
        let now = external.read();
        let known = std::mem::replace(&mut external.known, now.clone());
        for written in stretches(&now, &known) {
            if self.checked {
                self.check_access(&written, true, log);
            }
            self.device_write(written.start, &now[written]);
        }
    }

    /// A POSTWRITE is the driver's word that the device has read the mapping.
    pub(super) fn judge_reads(&mut self, ops: SyncOps, log: &mut Log) {
        let settles = ops.intersects(SyncOps::PREWRITE | SyncOps::POSTWRITE);
        let stale = self
            .external
            .as_mut()
            .filter(|_| settles)
            .and_then(|it| it.stale.take());
        if let Some(bytes) = stale.filter(|_| ops.contains(SyncOps::POSTWRITE)) {
            let message = format!(
                "the device was started while bytes {bytes:?} had had no PREWRITE since the CPU wrote them"
            );
            let site = self.history.last_prewrite.unwrap_or(self.loaded_at);
            log.report(Kind::MissingPrewrite, site, || (message, self.notes()));
        }
    }
}

impl Checker {
    pub(crate) fn connect(&self, gateway: Box<dyn Gateway>) {
        let shared = self.0.memory.lock().shared.clone();
        shared.expect("a gateway needs shared RAM").connect(gateway);
    }

    pub(crate) fn note_stale_mappings(&self) {
        let state = &mut *self.0.state.lock();
        // In a ring the CPU may be filling one slot while the device is told of another.
        let buffers = state
            .maps
            .values_mut()
            .filter(|map| state.log.checks && !map.is_memory);
        for mapping in buffers.filter_map(|map| map.mapping.as_mut()) {
            let whole = 0..mapping.len();
            let stale = match (&mapping.external, mapping.history.last_prewrite) {
                (Some(external), _) if !external.direction.device_reads() => None,
                _ if mapping.history.paused => None,
                (Some(_), None) => Some(whole),
                (Some(_), Some(_)) => (mapping.history.readable.inside(&whole).iter())
                    .find_map(|synced| mapping.unpublished_changes(synced).into_iter().next()),
                (None, _) => None,
            };
            mapping
                .external
                .iter_mut()
                .for_each(|external| external.stale.clone_from(&stale));
        }
    }
}
