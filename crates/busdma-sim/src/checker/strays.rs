//! A device's access outside its mappings, and where its address may have come from.

use busdma::{BusAddr, Segment};

use super::{Site, State, help::Api, log::Account, mapping::Mapping, pieces::offsets_at};
use crate::{Kind, memory::Memory};

/// How many unloads back a stray access is recognised as a use after unload.
const REMEMBERED_UNLOADS: usize = 1024;

pub(super) struct Unloaded {
    segments: Vec<Segment>,
    api: Api,
    loaded_at: Site,
    unloaded_at: Site,
}

impl State {
    pub(super) fn remember_unload(&mut self, mapping: Mapping, unloaded_at: Site) {
        self.unloaded.truncate(REMEMBERED_UNLOADS - 1);
        self.unloaded.push_front(Unloaded {
            segments: mapping.segments,
            api: mapping.api,
            loaded_at: mapping.loaded_at,
            unloaded_at,
        });
    }

    /// `what` says what the device did at `address`.
    pub(super) fn report_stray(
        &mut self,
        memory: &Memory,
        address: BusAddr,
        what: String,
        cause: Site,
    ) {
        let holds = |start: u64, len: usize| address.0.wrapping_sub(start) < len as u64;
        let was_mapped = |dead: &&Unloaded| dead.segments.iter().any(|it| holds(it.addr.0, it.len));
        if let Some(dead) = self.unloaded.iter().find(was_mapped) {
            return self
                .log
                .report(Kind::UseAfterUnload, dead.unloaded_at, || Account {
                    message: what + ", after this unload",
                    notes: vec![format!("the mapping was loaded at {}", dead.loaded_at)],
                    help: Some(dead.api.help(Kind::UseAfterUnload)),
                });
        }

        let live = || self.maps.values().filter_map(|map| map.mapping.as_ref());
        let with_segment =
            |test: &dyn Fn(&Segment) -> bool| live().find(|it| it.segments.iter().any(test));
        let buffer_at = |host: u64| {
            live().find_map(|it| {
                Some((
                    it,
                    offsets_at(&it.originals, host..host.checked_add(1)?)
                        .next()?
                        .start,
                ))
            })
        };
        let host = memory.host_of(address.0);
        let (site, why, mapping) = if let Some(cut) =
            with_segment(&|it| holds(it.addr.0 & 0xffff_ffff, it.len))
        {
            let why = "which matches the low half of this mapping's address: it was cut to 32 bits";
            (cut.loaded_at, why.into(), Some(cut))
        } else if let Some(overrun) = with_segment(&|it| it.addr.offset(it.len) == address) {
            (
                cause,
                "just past the end of a segment".into(),
                Some(overrun),
            )
        } else if let Some((name, (mapping, offset))) =
            [("physical", host), ("virtual", Some(address.0))]
                .into_iter()
                .find_map(|(name, host)| Some((name, buffer_at(host?)?)))
        {
            let why = format!(
                "which is the {name} address of byte {offset} of a loaded buffer, and not its bus address"
            );
            (cause, why, Some(mapping))
        } else if let Some(host) = host {
            let why =
                format!("which is the physical address of memory at {host:#x} that is not loaded");
            (cause, why, None)
        } else if memory.knows(address.0) {
            (
                cause,
                "which is the virtual address of memory that is not loaded".into(),
                None,
            )
        } else {
            (cause, "where nothing is mapped".into(), None)
        };
        self.log.report(Kind::UnmappedAccess, site, || {
            (
                format!("{what}, {why}"),
                mapping.map(Mapping::notes).unwrap_or_default(),
            )
        });
    }
}
