//! A device's access outside its mappings, and where its address may have come from.

use std::collections::VecDeque;

use busdma::{BusAddr, Segment};

use super::{
    help::Api,
    log::{Account, Log},
    mapping::Mapping,
    records::{MapRecord, Maps},
};
use crate::{
    finding::Kind,
    hardware::{decoder::Decoder, memory::Memory, pieces::offsets_at},
    site::Site,
};

/// How many unloads back a stray access is recognised as a use after unload.
const REMEMBERED_UNLOADS: usize = 1024;

/// The latest unloads, newest first.
#[derive(Default)]
pub(crate) struct Unloads(VecDeque<Unloaded>);

struct Unloaded {
    segments: Vec<Segment>,
    api: Api,
    loaded_at: Site,
    unloaded_at: Site,
}

impl Unloads {
    pub(crate) fn add(&mut self, mapping: Mapping, unloaded_at: Site) {
        self.0.truncate(REMEMBERED_UNLOADS - 1);
        self.0.push_front(Unloaded {
            segments: mapping.view.segments,
            api: mapping.api,
            loaded_at: mapping.loaded_at,
            unloaded_at,
        });
    }
}

/// All that a stray address may be explained by.
pub(crate) struct Surroundings<'a> {
    pub(crate) unloads: &'a Unloads,
    pub(crate) maps: &'a Maps,
    pub(crate) decoder: &'a Decoder,
    pub(crate) memory: &'a Memory,
}

impl Surroundings<'_> {
    /// `what` says what the device did at `address`. `cause` is blamed if no mapping is.
    pub(crate) fn report(&self, address: BusAddr, what: String, cause: Site, log: &mut Log) {
        let holds = |it: &Segment| address.0.wrapping_sub(it.addr.0) < it.len as u64;
        let mut unloads = self.unloads.0.iter();
        if let Some(dead) = unloads.find(|it| it.segments.iter().any(holds)) {
            return log.report(Kind::UseAfterUnload, dead.unloaded_at, || {
                let notes = vec![format!("the mapping was loaded at {}", dead.loaded_at)];
                Account::new(what + ", after this unload", notes)
                    .help(dead.api.help(Kind::UseAfterUnload))
            });
        }
        let cut = u32::try_from(address.0)
            .ok()
            .and_then(|it| self.decoder.with_low_half(it));
        let cut = cut.and_then(|map| self.maps[&map].mapping());
        let site = cut.map_or(cause, |it| it.loaded_at);
        log.report(Kind::UnmappedAccess, site, || {
            let why = "which matches the low half of this mapping's address: it was cut to 32 bits";
            let (why, mapping) = cut.map_or_else(|| self.explain(address), |_| (why.into(), cut));
            let notes = mapping.map(Mapping::notes).unwrap_or_default();
            Account::new(format!("{what}, {why}"), notes)
        });
    }

    /// It searches every load, so it is done only for the first access that a line is blamed for.
    fn explain(&self, BusAddr(address): BusAddr) -> (String, Option<&Mapping>) {
        if let Some((map, _)) = self.decoder.at(address.wrapping_sub(1)).next() {
            let mapping = self.maps[&map].mapping();
            return ("just past the end of a segment".into(), mapping);
        }
        let host = self.memory.backing(address).map(|it| it.host as u64);
        for (name, host) in [("physical", host), ("virtual", Some(address))] {
            let byte = host.map_or(0..0, |it| it..it.saturating_add(1));
            for mapping in self.maps.values().filter_map(MapRecord::mapping) {
                if let Some(bytes) = offsets_at(&mapping.view.originals, byte.clone()).next() {
                    let why = format!(
                        "which is the {name} address of byte {} of a loaded buffer, and not its bus address",
                        bytes.start
                    );
                    return (why, Some(mapping));
                }
            }
        }
        let why = match host {
            Some(host) => {
                format!("which is the physical address of memory at {host:#x} that is not loaded")
            }
            None if self.memory.knows(address) => {
                "which is the virtual address of memory that is not loaded".into()
            }
            None => "where nothing is mapped".into(),
        };
        (why, None)
    }
}
