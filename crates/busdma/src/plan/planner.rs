//! The loop over a source's runs.

use super::{
    attempt::{Attempt, Stop},
    records::Records,
    rules::Rules,
    step::{NOWHERE, Step, first_run},
};
use crate::{
    base::{BusAddr, Direction, Segment},
    machine::Machine,
    source::Source,
    support::Array,
};

/// Makes one attempt at a load. Returns whether it has written the records, which are otherwise stale.
///
/// `segments` has no room for more than the tag allows. A map has no `records` if it can neither bounce
/// nor go through an IOMMU.
///
/// Most runs are a legal segment as they stand, and one test shows it. At the first that is not, the
/// general step goes on from the same byte to the end of that fragment.
#[inline(always)]
pub(crate) fn plan(
    (rules, machine): (&Rules, &Machine),
    (segments, mut records): (&mut Array<Segment>, Option<&mut Records>),
    source: &mut impl Source,
    direction: Direction,
    attempt: Attempt,
) -> Result<bool, Stop> {
    let (mut end, mut has_records) = (NOWHERE, false);
    let mut left = rules.limits.sizes.max_size;
    segments.clear();
    for mut fragment in source.fragments() {
        let len = fragment.len();
        left = left.checked_sub(len).ok_or(Stop::Refused)?;
        let guards_lines = direction.device_writes() && !fragment.owns_lines;
        let line_mask = if guards_lines { rules.line_mask } else { 0 };
        let shares_line = (fragment.address() | len as u64) & line_mask != 0;
        while !fragment.is_empty() {
            let run = first_run(machine, &fragment)?;
            if let Some(address) = rules.as_segment(run.0, run.1)
                && (attempt < Attempt::Whole && !shares_line && address != end)
                && let (addr, len) = (BusAddr(address), run.1)
                && segments.push(Segment { addr, len }).is_some()
            {
                end = address + len as u64;
                fragment.split_off_front(len);
                continue;
            }
            if !core::mem::replace(&mut has_records, true) {
                records.as_deref_mut().map(Records::clear);
            }
            let step = Step {
                rules,
                machine,
                direction,
                segments,
                records: records.as_deref_mut(),
                attempt,
                end,
                line_mask,
                offset: rules.limits.sizes.max_size - left - fragment.len(),
                starts_fragment: fragment.len() == len,
            };
            end = step.add(fragment, run)?;
            break;
        }
    }
    Ok(has_records)
}
