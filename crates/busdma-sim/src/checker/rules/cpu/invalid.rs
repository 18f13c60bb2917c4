//! `invalid-access`: the errors of Memcheck's own that can be nothing but mistakes.

use super::guards;
use crate::{
    checker::log::{Account, Log},
    finding::Kind,
    valgrind,
};

/// Reports those since the last call, of any machine's.
pub(crate) fn report(log: &mut Log) {
    let accesses = valgrind::is_watching().then(guards::take_invalid);
    for access in accesses.iter().flatten() {
        let Some((place, block)) = &access.off_block else {
            continue;
        };
        log.report(Kind::InvalidAccess, access.site, || {
            let verb = if access.writes { "wrote" } else { "read" };
            let (place, fate) = match place.strip_suffix(" free'd") {
                Some(place) => (format!("{place} that had been freed"), "freed"),
                None => (place.trim_end_matches(" alloc'd").into(), "allocated"),
            };
            let message = format!("the CPU {verb} {} bytes, {place}", access.first.len());
            let note = block.map(|it| format!("the block was {fate} at {it}"));
            Account::new(message, Vec::from_iter(note))
        });
    }
}
