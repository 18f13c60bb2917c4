//! Bare pages, as a disk's unmapped requests have.
//!
//! They need no translation, so this loop is compiled for the source and not for the platform. Like the
//! [scan](super::scan), whose steps it takes, it gives up at the first thing that it does not know.

use super::{
    Mapping, Piece, Terms,
    scan::{Joins, Scan, Scanned},
};
use crate::{
    Segment,
    source::{Fragment, Place},
};

/// For physical fragments that each lie within a page.
#[inline(always)]
pub(super) fn scan(
    mapping: &mut Mapping,
    fragments: impl Iterator<Item = Fragment>,
    terms: Terms,
) -> Option<Scanned> {
    let (rules, mut scan, mut end) = (mapping.rules(), Scan::new(mapping), 0_usize);
    let (plain, page_size, line_mask) = (
        &rules.plain,
        rules.limits.page_size,
        rules.guarded_line(terms),
    );
    for fragment in fragments {
        let (Place::Physical(start), len) = (fragment.place, fragment.len()) else {
            return None;
        };
        let within = start.0 as usize & (page_size - 1);
        if len.wrapping_sub(1) >= plain.longest_in_a_page.min(page_size - within) {
            (len == 0).then_some(())?;
            continue;
        }
        if start.0 & plain.page_bits == 0 && (within | len) & line_mask == 0 {
            let addr = plain.address(start);
            scan.keep(Segment { addr, len })?;
        } else {
            let is_aligned = start.0 & rules.limits.alignment_mask == 0;
            (start.0 > plain.nothing_above && is_aligned).then_some(())?;
            let bytes = Piece::new(rules.backend().engine().to_virtual(start)?.as_ptr(), len);
            (bytes.address & (page_size - 1) == within).then_some(())?;
            scan.bounce(
                page_size,
                bytes,
                end,
                Joins::after(bytes.address + len, page_size),
            )?;
        }
        end += len;
        (end <= rules.longest_scan).then_some(())?;
    }
    Some(scan.finish(end))
}
