//! Changes in the shared file, taken as the writes of a device.

use std::ops::Range;

use busdma::{
    BusAddr,
    raw::{MapId, SyncOps},
};

use crate::{
    checker::{
        load::Load,
        log::{Account, Log},
    },
    finding::Kind,
    hardware::{
        event::Event,
        frames::Frame,
        gateway::{FRAME, Sighting},
    },
    simulator::{keep_going, state::State},
    site::Site,
};

/// The first bytes of an overrun may have the value that was there, and so not show.
const UNNOTICED: usize = 8;

/// `ops` are those of the sync that has brought the write to light, if any.
fn announce_write(load: &mut Load, range: &Range<usize>, ops: SyncOps, log: &mut Log) {
    load.tell(Event::Touching(range), log);
    load.tell(Event::Accessing(range, true), log);
    if let Some(sighted) = &mut load.rules.sighted {
        sighted.reads.note_written(&load.mapping, range, ops);
    }
}

impl State {
    /// Takes in the writes to coherent before a call that does `ops` to it.
    pub(super) fn import_coherent(&mut self, map: MapId, ops: SyncOps) {
        if let Some((load, log)) = self.load(map)
            && let Some(sighted) = &mut load.rules.sighted
        {
            for range in sighted.take_writes(&mut load.mapping, ops) {
                announce_write(load, &range, ops, log);
                load.tell(Event::Wrote(&range), log);
            }
        }
    }

    /// Takes in the writes to the frames of `range` of a map, before a call that does `ops` to it.
    pub(super) fn import(&mut self, map: MapId, range: &Range<usize>, ops: SyncOps) {
        self.import_coherent(map, ops);
        let Some((Load { mapping, rules }, _)) = self.load(map) else {
            return;
        };
        if let Some(sighted) = &mut rules.sighted {
            sighted.excuse_long_writes(mapping, ops, range);
        }
        for frame in mapping.view.spans(range).iter().map(|it| it.frame) {
            self.import_frame(frame, &[]);
            if let Some(outside) = &mut self.outside
                && !ops.intersects(SyncOps::PRE)
            {
                outside.landing.remove(&frame);
            }
        }
    }

    /// `strays` are the addresses outside all mappings at which accesses have just been seen to start.
    pub(super) fn import_frame(&mut self, address: u64, strays: &[u64]) {
        let Some(frames) = self.outside.as_ref().map(|it| it.frames.clone()) else {
            return;
        };
        let mut frames = frames.lock();
        let changes = frames.refresh(address);
        let Some(frame) = frames.get(address).map(|it| &*it) else {
            return;
        };
        let mut outside: Option<Range<usize>> = None;
        for part in changes.into_iter().flat_map(|it| frame.parts(it)) {
            if !self.import_part(frame, &part) {
                outside.get_or_insert(part.clone()).end = part.end;
            }
        }
        // After the end of coherent memory the CPU may be to blame.
        if let Some(bytes) = outside.filter(|_| frame.start == 0 || frame.sighted) {
            self.report_outside(frame, bytes, strays);
        }
    }

    /// Whether a mapping holds `part`. Of several, the write is taken to be for one that is ready for it.
    fn import_part(&mut self, frame: &Frame, part: &Range<usize>) -> bool {
        let owner = frame.tenants_at(part.start).max_by_key(|&(map, offset)| {
            let mapping = self.mapping(map)?;
            let ready = mapping
                .unsynced(&(offset..offset + part.len()), true)
                .is_none();
            Some((ready, mapping.history.handover))
        });
        let Some((map, offset)) = owner else {
            return false;
        };
        let range = offset..offset + part.len();
        if let Some((below, address)) = self.overrun_into(frame, part.start, map, &range) {
            let what = format!("the device wrote {} bytes at {address}", part.len());
            self.report_overrun(below, what);
        } else if let (keeps_going, Some((load, log))) = (self.keep_going, self.load(map)) {
            announce_write(load, &range, SyncOps::empty(), log);
            load.mapping.view.write(offset, &frame.known[part.clone()]);
            if keeps_going {
                keep_going::after_write(&mut load.mapping, &range);
            }
            load.tell(Event::Wrote(&range), log);
        }
        true
    }

    /// If a write to `range` of `map`, at `byte` of the frame, has run on from another mapping: that one,
    /// and the address that the device used.
    fn overrun_into(
        &mut self,
        frame: &Frame,
        byte: usize,
        map: MapId,
        range: &Range<usize>,
    ) -> Option<(MapId, BusAddr)> {
        let start = frame.starts.inside(&(0..byte + 1)).pop()?.end - 1;
        let holds_both = |(below, _)| frame.tenants_at(byte).any(|it| it.0 == below);
        if frame.tenants_at(start).any(holds_both) {
            return None;
        }
        let (below, offset) = frame.tenants_at(start).next()?;
        let address = self.mapping(below)?.view.bus_address(offset) + (byte - start) as u64;
        // A driver may join two loads whose bus addresses meet.
        let owner = self.mapping(map)?;
        if owner.view.bus_address(range.start) == address && owner.unsynced(range, true).is_none() {
            return None;
        }
        // The write may be newer than the sightings that have been taken.
        let outside = self.outside.as_mut().filter(|it| !it.is_blind())?;
        let explains =
            |it: &Sighting| (start + 1..=byte).contains(&((it.address.0 % FRAME) as usize));
        (!outside.look_ahead().iter().any(explains)).then_some((below, BusAddr(address)))
    }

    fn report_outside(&mut self, frame: &Frame, bytes: Range<usize>, strays: &[u64]) {
        let address = BusAddr(frame.bus + bytes.start as u64);
        let what = format!("the device wrote {} bytes at {address}", bytes.len());
        let below = frame
            .tenants
            .iter()
            .filter(|(_, it)| it.bytes.end <= bytes.start);
        let overrun = below.max_by_key(|(_, it)| it.bytes.end).filter(|(_, it)| {
            let between = frame.bus + it.bytes.end as u64..=address.0;
            bytes.start < it.bytes.end.max(frame.start) + UNNOTICED
                && !strays.iter().any(|stray| between.contains(stray))
        });
        match overrun {
            Some(&(map, _)) => self.report_overrun(map, what),
            None => self.report_stray(address, what, self.cause()),
        }
    }

    /// The register write that came last may be another device's, so the load is the better line.
    pub(super) fn report_overrun(&mut self, map: MapId, what: String) {
        if let Some(mapping) = self.maps.get(&map).and_then(|it| it.mapping()) {
            let message = what + ", past the end of a segment of this mapping";
            let help = "load a buffer that is as long as the device has been told";
            let account = || Account::new(message, mapping.notes()).help(help);
            (self.log).report(Kind::UnmappedAccess, mapping.loaded_at, account);
        }
    }

    pub(super) fn cause(&self) -> Site {
        let told = self.outside.as_ref().and_then(|it| it.told);
        told.map_or_else(|| Site::caller(), |(site, ..)| site)
    }
}
