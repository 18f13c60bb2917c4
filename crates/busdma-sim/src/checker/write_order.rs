//! `missing-barrier`, for the CPU's writes: whether a device that was shown one word alone has used others
//! that were still withheld.

use std::ops::Range;

use busdma::raw::MapId;

use crate::hardware::poll::Touch;

/// A device that stops, or that stays at one place, says nothing of where its descriptor ends. An access
/// is then taken for one descriptor up to these sizes.
const ONE_DESCRIPTOR_IF_IDLE: usize = 32;
const ONE_DESCRIPTOR_IF_STILL: usize = 16;

/// Says which withheld bytes the device has used, once `mark` in `map` was shown. It did `reaction`, and
/// each of its polls now does `waiting`. `withheld` gives the words that were withheld from an access.
pub(crate) fn judge(
    map: MapId,
    mark: &Range<usize>,
    (reaction, waiting): (&[Touch], &[Touch]),
    withheld: impl Fn(&Touch) -> Vec<Range<usize>>,
) -> Option<String> {
    let mut reads = reaction.iter().enumerate().filter(|(_, it)| !it.writes);
    reads.find_map(|(index, read)| {
        let (own, later, has_mark) = (read.map?, &reaction[index + 1..], read.meets(map, mark));
        let with_mark = |most| has_mark && read.bytes.len() <= most;
        let gives_back = later.iter().any(|it| it.writes && it.meets(map, mark));
        let is_used = |bytes: &Range<usize>| match waiting {
            _ if later.iter().any(|it| it.map.is_none()) => true,
            // Its last read may be that of a descriptor at which it has stopped.
            [] => with_mark(ONE_DESCRIPTOR_IF_IDLE) || !(has_mark || later.is_empty()),
            _ if !waiting.iter().any(|it| it.meets(own, bytes)) => true,
            // It fetches them again, so it had only looked ahead, unless it has given the mark back.
            _ => gives_back && with_mark(ONE_DESCRIPTOR_IF_STILL),
        };
        let bytes = withheld(read).into_iter().find(is_used)?;
        let whose = if own == map { "" } else { " elsewhere" };
        Some(format!(
            "a device that polls could act on bytes {mark:?} while it still saw the old bytes {bytes:?}{whose}: no barrier lay between their writes"
        ))
    })
}
