//! The loop over a source's runs.

use core::{mem, ptr};

use super::{
    attempt::{Attempt, Stop},
    records::Plan,
    rules::Rules,
    step::{NOWHERE, Step},
};
use crate::{
    base::{BusAddr, Direction, PhysAddr, Segment},
    source::{Fragment, Source, Space},
    support::at_most,
};

/// Makes one attempt at a load. Sets `has_records` if it writes the records, which are otherwise stale.
/// `segments` has no room for more than the tag allows.
///
/// Most runs are a legal segment as they stand, and one test shows it. At the first that is not, the
/// general step goes on from the same byte to the end of that fragment.
#[inline(always)]
pub(crate) fn plan(
    (rules, direction, attempt): (&Rules, Direction, Attempt),
    (segments, mut records): Plan,
    source: &mut impl Source,
    has_records: &mut bool,
) -> Result<(), Stop> {
    let (mut end, mut left) = (NOWHERE, rules.limits.sizes.max_size);
    let line_mask = u64::from(direction.device_writes()) * rules.line_mask;
    segments.clear();
    for mut rest in source.fragments() {
        let whole = rest.len();
        left = left.checked_sub(whole).ok_or(Stop::Refused)?;
        let shares_line = rest.shares_line(line_mask);
        while !rest.is_empty() {
            let (start, len) = first_run(rules, &rest)?;
            if let Some(address) = rules.as_segment(start, len)
                && (attempt < Attempt::Whole && !shares_line && address != end)
                && let addr = BusAddr(address)
                && segments.push(Segment { addr, len }).is_some()
            {
                end = address + len as u64;
                rest.split_off_front(len);
                continue;
            }
            let mut no_room = None;
            let records =
                (records.as_deref_mut()).unwrap_or_else(|| no_room.get_or_insert_default());
            let mut step = Step {
                rules,
                direction,
                attempt,
                segments,
                records,
                end,
                left,
                rest,
                is_head: rest.len() == whole,
            };
            finish(&mut step, start, len, mem::replace(has_records, true))?;
            end = step.end;
            break;
        }
    }
    Ok(())
}

/// The general step. It plans the rest of a fragment, whose next `len` bytes lie at `start`. Unless the
/// attempt has `begun` its records, they are an earlier one's.
#[inline(never)]
fn finish(step: &mut Step, mut start: PhysAddr, mut len: usize, begun: bool) -> Result<(), Stop> {
    (!begun).then(|| step.records.clear());
    // Aligning the head moves every byte within its page, and a page list can have no gaps.
    if step.rest.address & step.rules.gap_mask != 0
        && (step.is_head && step.attempt < Attempt::Whole)
        && step.rules.reach.bus_address(start) != Some(step.end)
    {
        return Err(Stop::Gap);
    }
    loop {
        // Most bytes that bounce lie above all that the device reaches, so that is seen first.
        let mut taken = match start.0 > step.rules.bounces_above || step.moves_whole() {
            true => 0,
            false => step.keep(start, len)?,
        };
        if taken == 0 {
            // A fragment's part of a page is bounced whole, since a page list cannot describe less.
            taken = at_most(len - 1, !start.0 & step.rules.limits.page_mask()) + 1;
            step.bounce(start, taken)?;
        }
        if taken == step.rest.len() {
            return Ok(());
        }
        step.rest.split_off_front(taken);
        step.is_head = false;
        (start, len) = match len - taken {
            0 => first_run(step.rules, &step.rest)?,
            more => (start.offset(taken), more),
        };
    }
}

/// Where a fragment's first byte lies, and how many are physically contiguous from there. It is not empty.
#[inline(always)]
fn first_run(rules: &Rules, of: &Fragment) -> Result<(PhysAddr, usize), Stop> {
    let (platform, address, len) = (rules.platform, of.address as usize, of.len());
    let run = match of.space {
        Space::Kernel => platform.translate(ptr::with_exposed_provenance(address), len),
        Space::Physical => return Ok((PhysAddr(of.address), len)),
        Space::Foreign(space) => platform.translate_in(space, address, len),
    };
    let run = run.ok_or(Stop::Unmapped(of.address))?;
    Ok((run.start, len.min(run.len.get())))
}
