//! The segments that a callback is shown, which it may change.
//!
//! The library reads a map's segments again only to maintain caches and to tell a checker. Those maps
//! show a copy, and the others their own.

use alloc::vec::Vec;
use core::cell::Cell;

use busdma::{Segment, Tag};

use crate::abi::{ENOMEM, Errno};

/// The most segments that a map's loads are promised without allocating.
const MOST_PREPARED: usize = 4097;

/// It belongs to whoever has the map to itself.
pub(super) struct SegmentCopy(Cell<Vec<Segment>>);

impl SegmentCopy {
    pub(super) fn new(tag: &Tag) -> Result<Self, Errno> {
        let most = tag.max_segments().min(tag.max_size()).min(MOST_PREPARED);
        let mut room = Vec::new();
        let is_unrestricted = tag.max_segments() > MOST_PREPARED;
        let prepared = if is_unrestricted { most.min(256) } else { most };
        room.try_reserve_exact(prepared).or(Err(ENOMEM))?;
        Ok(Self(Cell::new(room)))
    }

    /// The copy lasts until the next one.
    pub(super) fn of(&self, segments: &[Segment]) -> Result<*const Segment, Errno> {
        let mut copy = self.0.take();
        copy.clear();
        let start = copy.try_reserve(segments.len()).map(|()| {
            copy.extend_from_slice(segments);
            copy.as_mut_ptr().cast_const()
        });
        self.0.set(copy);
        start.or(Err(ENOMEM))
    }
}
