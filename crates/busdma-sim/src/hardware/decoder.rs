//! Which loads a bus address leads to.

use std::{collections::BTreeMap, iter, ops::Range};

use busdma::{Segment, raw::MapId};

/// The loaded segments, in classes by the logarithm of their length. A search then goes back no further
/// than a class's segments can reach.
#[derive(Default)]
pub(crate) struct Decoder(BTreeMap<u32, BTreeMap<u64, Vec<Entry>>>);

/// A segment's map, and its bytes in that load.
type Entry = (MapId, Range<usize>);

impl Decoder {
    pub(crate) fn insert(&mut self, map: MapId, segments: &[Segment]) {
        let mut offset = 0;
        for &Segment { addr, len } in segments.iter().filter(|it| it.len != 0) {
            let entries = self.0.entry(len.ilog2()).or_default().entry(addr.0);
            entries.or_default().push((map, offset..offset + len));
            offset += len;
        }
    }

    pub(crate) fn remove(&mut self, map: MapId, segments: &[Segment]) {
        for Segment { addr, len } in segments {
            if let Some(class) = len.checked_ilog2().and_then(|it| self.0.get_mut(&it))
                && let Some(entries) = class.get_mut(&addr.0)
            {
                entries.retain(|it| it.0 != map);
                if entries.is_empty() {
                    class.remove(&addr.0);
                }
            }
        }
    }

    /// Each map that holds `address`, and the bytes of its load from there to the end of the segment.
    pub(crate) fn at(&self, address: u64) -> impl Iterator<Item = Entry> {
        let near = (self.0.iter())
            .flat_map(move |(log, class)| class.range(address.saturating_sub(2 << log)..=address));
        near.flat_map(move |(start, entries)| {
            let skip = (address - start) as usize;
            let holders = entries.iter().filter(move |(_, bytes)| skip < bytes.len());
            holders.map(move |(map, bytes)| (*map, bytes.start + skip..bytes.end))
        })
    }

    /// A map that holds an address whose low 32 bits are `low`.
    pub(crate) fn with_low_half(&self, low: u32) -> Option<MapId> {
        let next_high_half = |&high: &u64| {
            let from = (high + 1).checked_mul(1 << 32)?;
            let firsts = self
                .0
                .values()
                .filter_map(|class| class.range(from..).next());
            firsts.map(|(start, _)| start >> 32).min()
        };
        let mut addresses =
            iter::successors(Some(0), next_high_half).map(|it| it << 32 | u64::from(low));
        addresses.find_map(|address| Some(self.at(address).next()?.0))
    }
}
