//! Bare pages, as a disk's unmapped requests have.
//!
//! They need no translation, so these loops are compiled for the source and not for the platform. Like the
//! [scan](super::scan), whose steps they take, they give up at the first thing that they do not know.

use super::{
    Mapping, Piece, Terms,
    keeper::Keeper,
    scan::{Joins, Scan, Scanned},
};
use crate::{
    Segment,
    source::{Fragment, Place},
};

/// Gives the mapping its segments, if the fragments are physical, each lie within a page, and can all stay.
#[inline(always)]
pub(super) fn keep(
    mapping: &mut Mapping,
    fragments: impl Iterator<Item = Fragment>,
    line_mask: usize,
) -> Option<()> {
    let (rules, mut keeper, mut total) = (mapping.rules(), Keeper::new(mapping), 0_usize);
    let (plain, page_size) = (&rules.plain, rules.limits.page_size);
    for fragment in fragments {
        let (Place::Physical(start), len) = (fragment.place, fragment.len()) else {
            return None;
        };
        let within = start.0 as usize & (page_size - 1);
        let is_plain = start.0 & plain.page_bits == 0 && (within | len) & line_mask == 0;
        (is_plain && len.wrapping_sub(1) < page_size - within).then_some(())?;
        total = total.saturating_add(len);
        let addr = plain.address(start);
        keeper.keep(Segment { addr, len })?;
    }
    let count = keeper.segments.len();
    // SAFETY: so many have been written.
    unsafe { mapping.segments.set_len(count) };
    (total.wrapping_sub(1) < plain.longest_in_parts).then_some(())
}

/// The same, for fragments that may also be bounced.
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
