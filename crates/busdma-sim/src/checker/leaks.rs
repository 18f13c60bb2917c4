//! What is still alive when the machine ends.

use busdma::raw::MapId;

use super::{MapRecord, Site, State, TagRecord, log::Account};
use crate::Kind;

fn refusal(what: &str, site: Option<Site>, why: &str) -> Option<String> {
    site.map(|site| {
        format!("the destroy of the {what} at {site} was refused with EBUSY, because {why}")
    })
}

impl TagRecord {
    fn refusal(&self) -> Option<String> {
        refusal(
            "tag",
            self.refused_destroy,
            "it still had maps or DMA memory",
        )
    }
}

impl State {
    pub(super) fn report_leaks(&mut self) {
        let process = std::process::id();
        let maps = || self.maps.values().filter(|map| map.process == process);
        let mut leaks: Vec<_> = maps().map(|map| self.leak_of(map)).collect();
        let only_tags = leaks.is_empty();
        for (id, tag) in self.tags.iter().filter(|(_, tag)| tag.process == process) {
            // A leaked map keeps its tags alive, so they are news only by themselves, or for a refusal
            // that no map tells of.
            if only_tags || (tag.refused_destroy.is_some() && maps().all(|map| map.tag != *id)) {
                let message = "a tag was never destroyed".to_owned();
                leaks.push((
                    tag.created_at,
                    (message, Vec::from_iter(tag.refusal())).into(),
                ));
            }
        }
        // Of those on one line, the one with most to say is shown.
        leaks.sort_by_cached_key(|(site, it)| {
            (*site, usize::MAX - it.notes.len(), it.notes.clone())
        });
        for (site, account) in leaks {
            self.log.report(Kind::Leak, site, || account);
        }
    }

    pub(super) fn report_left_behind(&mut self, map: MapId) {
        let Some(map) = self.maps.get(&map) else {
            return;
        };
        let (site, mut account) = self.leak_of(map);
        // An adapter's memory may stand in for a driver's buffer, and then the last sync is the driver's.
        let synced = map.mapping.as_ref().and_then(|it| it.history.last_sync);
        let site = synced
            .filter(|_| map.is_memory)
            .map_or(site, |(_, site)| site);
        account.message = "a buffer was still mapped or allocated when its driver had gone".into();
        account.help =
            Some("take back each buffer and free all DMA memory as the driver is dropped");
        self.log.report(Kind::Leak, site, || account);
    }

    fn leak_of(&self, map: &MapRecord) -> (Site, Account) {
        let (site, message, mut notes) = match (map.load, map.is_memory) {
            (_, true) => (map.created_at, "DMA memory was never freed", map.notes()),
            (Some(load), _) => (load, "a mapping was never unloaded", map.notes()),
            (None, _) => (map.created_at, "a map was never destroyed", Vec::new()),
        };
        notes.extend(refusal("map", map.refused_destroy, "it was still loaded"));
        notes.extend(self.tags.get(&map.tag).and_then(TagRecord::refusal));
        let account = Account {
            message: message.into(),
            notes,
            help: map.mapping.as_ref().map(|it| it.api.help(Kind::Leak)),
        };
        (site, account)
    }
}
