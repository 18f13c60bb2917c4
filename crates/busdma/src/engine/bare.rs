//! Bare pages, as a disk's unmapped requests have.
//!
//! They need no translation, so these loops are compiled for the source and not for the platform. Like the
//! [scan](super::scan), whose steps they take, they give up at the first thing that they do not know.

use super::{
    Mapping, Piece, Terms,
    keeper::Keeper,
    plain::Plain,
    scan::{Joins, Scan, Scanned},
};
use crate::{
    PhysAddr, Segment,
    source::{Fragment, Place},
};

/// The segment for `len` bytes within a page, if they plainly stay.
#[inline(always)]
fn in_place(plain: &Plain, start: PhysAddr, len: usize, line_mask: usize) -> Option<Segment> {
    let addr = plain.address(start);
    (start.0 & plain.page_bits == 0 && (start.0 as usize | len) & line_mask == 0)
        .then_some(Segment { addr, len })
}

/// Gives the mapping its segments, if the fragments are physical, each lie within a page, and can all stay.
#[inline(always)]
pub(super) fn keep(
    mapping: &mut Mapping,
    fragments: impl Iterator<Item = Fragment>,
    line_mask: usize,
) -> Option<()> {
    let (rules, mut keeper) = (mapping.rules(), Keeper::new(mapping));
    let (plain, page_size) = (&rules.plain, rules.limits.page_size);
    let mut left = plain.longest_in_parts;
    for fragment in fragments {
        let (Place::Physical(start), len) = (fragment.place, fragment.len()) else {
            return None;
        };
        let within = start.0 as usize & (page_size - 1);
        (len.wrapping_sub(1) < page_size - within).then_some(())?;
        left = left.checked_sub(len)?;
        keeper.keep(in_place(plain, start, len, line_mask)?)?;
    }
    let count = keeper.segments.len();
    // SAFETY: so many have been written.
    unsafe { mapping.segments.set_len(count) };
    Some(())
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
        if let Some(segment) = in_place(plain, start, len, line_mask) {
            scan.keep(segment)?;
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
