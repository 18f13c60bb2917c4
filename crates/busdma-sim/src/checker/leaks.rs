//! What is still alive when the machine ends.

use foldhash::HashSet;

use super::{
    log::{Account, Log},
    records::{MapRecord, Maps, TagRecord, Tags},
};
use crate::{finding::Kind, site::Site};

fn refusal(what: &str, site: Option<Site>, why: &str) -> Option<String> {
    let site = site?;
    Some(format!(
        "the destroy of the {what} at {site} was refused with EBUSY, because {why}"
    ))
}

fn tag_refusal(tag: &TagRecord) -> Option<String> {
    let why = "it still had maps or DMA memory";
    refusal("tag", tag.refused_destroy, why)
}

pub(crate) fn report_all(maps: &Maps, tags: &Tags, log: &mut Log) {
    let process = std::process::id();
    let maps = || maps.values().filter(|map| map.process == process);
    let mut leaks: Vec<_> = maps().map(|map| leak_of(map, tags)).collect();
    let held: HashSet<_> = maps().map(|map| map.tag).collect();
    for (id, tag) in tags.iter().filter(|(_, tag)| tag.process == process) {
        // A leaked map keeps its tags alive, so they are news only by themselves, or for a refusal
        // that no map tells of.
        if held.is_empty() || (tag.refused_destroy.is_some() && !held.contains(id)) {
            let notes = Vec::from_iter(tag_refusal(tag));
            leaks.push((
                tag.created_at,
                Account::new("a tag was never destroyed", notes),
            ));
        }
    }
    // Of those on one line, the one with most to say is shown.
    leaks.sort_by_cached_key(|(site, it)| {
        (site.place(), usize::MAX - it.notes.len(), it.notes.clone())
    });
    for (site, account) in leaks {
        log.report(Kind::Leak, site, || account);
    }
}

pub(crate) fn report_left_behind(map: &MapRecord, tags: &Tags, log: &mut Log) {
    let (site, mut account) = leak_of(map, tags);
    // An adapter's memory may stand in for a driver's buffer, and then the last sync is the driver's.
    let synced = map
        .memory
        .and(map.mapping())
        .and_then(|it| it.history.last_sync);
    account.message = "a buffer was still mapped or allocated when its driver had gone".into();
    account.help = Some("take back each buffer and free all DMA memory as the driver is dropped");
    log.report(Kind::Leak, synced.map_or(site, |it| it.1), || account);
}

fn leak_of(map: &MapRecord, tags: &Tags) -> (Site, Account) {
    let (site, message, mut notes) = match (map.loaded_at, map.memory) {
        (_, Some(_)) => (map.created_at, "DMA memory was never freed", map.notes()),
        (Some(load), _) => (load, "a mapping was never unloaded", map.notes()),
        (None, _) => (map.created_at, "a map was never destroyed", Vec::new()),
    };
    notes.extend(refusal("map", map.refused_destroy, "it was still loaded"));
    notes.extend(tags.get(&map.tag).and_then(tag_refusal));
    let mut account = Account::new(message, notes);
    account.help = map.mapping().map(|it| it.api.help(Kind::Leak));
    (site, account)
}
