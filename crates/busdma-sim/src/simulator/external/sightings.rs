//! What the start of an access says.

use std::{collections::BTreeSet, mem, ops::Range, thread::ThreadId};

use busdma::{
    BusAddr, Direction,
    raw::{MapId, SyncOps},
};
use serde_json::json;

use super::outside::Previous;
use crate::{
    checker::{mapping::Mapping, records::Use, rules::sighted::coherent::excuse_late_write},
    hardware::{
        event::Event,
        frames::Span,
        gateway::{FRAME, Sighting},
    },
    simulator::state::State,
};

#[derive(Default)]
struct Batch {
    frames: BTreeSet<u64>,
    maps: BTreeSet<MapId>,
    strays: Vec<Sighting>,
}

impl State {
    /// `call` is the sync that is about to be made.
    pub(super) fn take_sightings(&mut self, call: Option<(MapId, SyncOps)>) {
        let sightings = self.outside.as_mut().map(|it| mem::take(it.look_ahead()));
        let under_way = self.outside.as_ref().and_then(|it| it.under_way.clone());
        let mut batch = Batch::default();
        for sighting in sightings.unwrap_or_default() {
            self.take_sighting(sighting, &mut batch);
        }
        let landing = self.outside.iter().flat_map(|it| &it.landing);
        batch.frames.extend(landing);
        // The bytes say more than the sightings, so they go first.
        let strays: Vec<_> = batch.strays.iter().map(|it| it.address.0).collect();
        for frame in batch.frames {
            self.import_frame(frame, &strays);
        }
        for map in batch.maps {
            let ops = call
                .filter(|it| it.0 == map)
                .map_or(SyncOps::empty(), |it| it.1);
            self.import_coherent(map, ops);
        }
        if let Some((map, descriptor)) = under_way
            && let Some((load, _)) = self.load(map)
        {
            excuse_late_write(&mut load.mapping, &descriptor);
        }
        for stray in batch.strays {
            self.report_stray(stray.address, describe(&stray), self.cause());
        }
    }

    fn take_sighting(&mut self, sighting: Sighting, batch: &mut Batch) {
        let BusAddr(address) = sighting.address;
        let is_refused_write = sighting.refused == Some(Direction::FromDevice);
        let found = self.find(address, usize::MAX, is_refused_write);
        let (mut in_mapping, mut is_awaited) = (None, false);
        if let Some((map, range)) = &found
            && let Some(load) = &self.maps[map].load
        {
            let Mapping { view, history, .. } = &load.mapping;
            in_mapping = Span::all(&view.physical, range).next().map(|it| it.frame);
            let is_watched = load.watches_reads() || self.keep_going;
            is_awaited = is_watched && !view.coherent && history.writable.overlaps(range);
        }
        let Some(outside) = &mut self.outside else {
            return;
        };
        outside.landing.extend(in_mapping.filter(|_| is_awaited));
        let (device, page) = (sighting.device, address - address % FRAME);
        let byte = (address - page) as usize;
        let unmapped = self
            .memory
            .route(page)
            .filter(|_| self.memory.iommu.is_none());
        if let Some(address) = in_mapping.or(unmapped.map(|it| it.0.start.0)) {
            if let Some(frame) = outside.frames.lock().get(address) {
                (frame.bus, frame.sighted) = (page, true);
                frame.starts.insert(byte..byte + 1);
            }
            batch.frames.insert(address);
        }
        let segment = (found.as_ref()).map(|(map, range)| (*map, address + range.len() as u64));
        let previous = outside.previous.replace(Previous {
            device,
            page,
            segment,
        });
        let runs_on =
            previous.filter(|it| (it.device, it.page.wrapping_add(FRAME)) == (device, address));
        (outside.taken, outside.under_way) = (outside.taken + 1, None);
        let prompter = outside
            .told
            .filter(|it| it.2 == Some(device))
            .map(|it| it.1);
        match (found, runs_on.map(|it| it.segment)) {
            (Some((map, range)), _) => {
                batch.maps.insert(map);
                self.judge_sighting(map, range, &sighting, prompter);
            }
            (None, Some(Some((map, end)))) if end <= address => {
                self.report_overrun(map, describe(&sighting));
            }
            // It has been reported where it started.
            (None, Some(None)) => {}
            (None, _) => batch.strays.push(sighting),
        }
    }

    /// `range` runs from the sighting to the end of its segment.
    fn judge_sighting(
        &mut self,
        map: MapId,
        range: Range<usize>,
        sighting: &Sighting,
        prompter: Option<ThreadId>,
    ) {
        let Some(record) = self.maps.get_mut(&map) else {
            return;
        };
        if let Some(track) = &record.track {
            let details = json!({ "address": sighting.address.to_string(), "offset": range.start });
            track.mark("device access", details);
        }
        let in_sync = record.other_use() == Some(Use::Sync);
        let Some(load) = &mut record.load else {
            return;
        };
        let in_page = (FRAME - sighting.address.0 % FRAME) as usize;
        let range = range.start..range.end.min(range.start + in_page);
        let first = range.start..range.start + 1;
        let mapping = &load.mapping;
        let writes = sighting.refused.unwrap_or(mapping.view.direction) == Direction::FromDevice;
        // A paused mapping in both directions is taken to be read: a write will show in the bytes.
        if sighting.refused.is_some()
            || mapping.history.paused
            || (writes && mapping.unsynced(&first, true).is_some())
        {
            load.tell(Event::Accessing(&range, writes), &mut self.log);
        } else if let Some(sighted) = &mut load.rules.sighted {
            let descriptor = sighted.note(mapping, range, prompter, in_sync);
            if let Some(outside) = self.outside.as_mut().filter(|_| mapping.view.coherent) {
                outside.under_way = Some((map, descriptor));
            }
        }
    }
}

fn describe(sighting: &Sighting) -> String {
    let verb = match sighting.refused {
        Some(Direction::FromDevice) => "wrote",
        Some(_) => "read",
        None => "touched",
    };
    format!("the device {verb} memory at {}", sighting.address)
}
