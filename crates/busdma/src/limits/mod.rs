//! The limits of a chain of tags, folded into one when a tag is made, and what one load can need.

mod reach;

pub use reach::TagId;
pub(crate) use reach::{Filter, Reach, ReachKey, Window};

use crate::support::{at_most, shape::Shape};

/// Above this many bytes a load, or segments a load, a map gets its resources on demand.
const LARGEST_PREPARED_LOAD: usize = 16 << 20;
const MOST_PREPARED_SEGMENTS: usize = 4097;
/// The bounce space that is counted for such a load, and the most that is counted for padding.
const GUESSED_LOAD: usize = 4 << 20;
/// The fragments of a long chain.
pub(crate) const MANY_FRAGMENTS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The bits that are clear in an aligned address.
    pub(crate) alignment_mask: u64,
    /// The bits that may differ within one segment: all of them if there is no boundary.
    pub(crate) boundary_mask: u64,
    pub(crate) max_size: usize,
    pub(crate) max_segments: usize,
    pub(crate) max_segment_size: usize,
    pub(crate) page_size: usize,
    pub(crate) cache_line: usize,
    pub(crate) coherent: bool,
    pub(crate) keep_page_offset: bool,
    pub(crate) coalesce: bool,
    pub(crate) strict_order: bool,
}

/// The bounce space of a tag's longest load, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Appetite {
    /// Its bytes alone; or 1, if the tag's maps grow on demand.
    pub(crate) least: usize,
    /// With the padding that it is likely to need.
    pub(crate) usual: usize,
    /// With padding before every segment.
    pub(crate) worst: usize,
    /// Its part in a pool that holds many such loads, with what packing them wastes.
    pub(crate) share: u64,
}

impl Limits {
    pub(crate) fn unrestricted(page_size: usize, cache_line: usize, coherent: bool) -> Self {
        Self {
            alignment_mask: 0,
            boundary_mask: u64::MAX,
            max_size: usize::MAX,
            max_segments: usize::MAX,
            max_segment_size: usize::MAX,
            page_size,
            cache_line,
            coherent,
            keep_page_offset: false,
            coalesce: false,
            strict_order: false,
        }
    }

    #[inline]
    pub(crate) fn alignment(&self) -> u64 {
        self.alignment_mask + 1
    }

    #[inline]
    pub(crate) fn boundary(&self) -> u64 {
        self.boundary_mask.wrapping_add(1)
    }

    #[inline]
    pub(crate) fn page_mask(&self) -> u64 {
        self.page_size as u64 - 1
    }

    /// The most bytes in a segment that starts at `address`.
    #[inline]
    pub(crate) fn room_at(&self, address: u64) -> usize {
        at_most(self.max_segment_size - 1, !address & self.boundary_mask) + 1
    }

    /// Whether the device takes page lists: it says so, or its boundary is one page.
    #[inline]
    pub(crate) fn prefers_page_offsets(&self) -> bool {
        self.keep_page_offset || self.boundary_mask == self.page_mask()
    }

    /// The longest load that maps are prepared for in advance.
    pub(crate) fn prepared_size(&self) -> Option<usize> {
        let in_segments = self.max_segments.saturating_mul(self.room_at(0));
        Some(self.max_size.min(in_segments)).filter(|&len| len <= LARGEST_PREPARED_LOAD)
    }

    /// The most pages that one buffer of that size touches.
    fn prepared_pages(&self) -> usize {
        self.prepared_size().unwrap_or(0).div_ceil(self.page_size) + 1
    }

    /// The segments that a new map has room for.
    pub(crate) fn prepared_segments(&self) -> usize {
        match self.max_segments.min(self.max_size) {
            count @ ..=MOST_PREPARED_SEGMENTS => count,
            _ => self.prepared_pages().min(MOST_PREPARED_SEGMENTS),
        }
    }

    /// The stretches of bounced bytes that a new map has room to record.
    pub(crate) fn prepared_copies(&self) -> usize {
        let fragments = match self.coalesce {
            true => MANY_FRAGMENTS,
            false => self.max_segments.min(MANY_FRAGMENTS),
        };
        fragments.max(self.prepared_pages().min(MOST_PREPARED_SEGMENTS))
    }

    /// For a pool that starts each load at a multiple of `slot`.
    pub(crate) fn appetite(&self, slot: u64) -> Appetite {
        let size = self.prepared_size().unwrap_or(GUESSED_LOAD);
        let gaps = self.max_segments.min(size) - 1;
        let padding = |gaps: usize, each| at_most(GUESSED_LOAD, (gaps as u64).saturating_mul(each));
        let offset = usize::from(self.prefers_page_offsets()) * (self.page_size - 1);
        let widest_gap = match self.keep_page_offset || self.boundary() != 0 {
            true => self.alignment_mask | self.page_mask(),
            false => self.alignment_mask,
        };
        let usual = size + offset + padding(gaps.min(MANY_FRAGMENTS), self.alignment_mask);
        let packed = match usual <= self.page_size || (usual as u64) < self.boundary() {
            true => usual.next_power_of_two(),
            false => usual.next_multiple_of(self.page_size),
        };
        Appetite {
            least: self.prepared_size().unwrap_or(1),
            usual,
            share: packed.next_multiple_of(at_most(GUESSED_LOAD, slot)) as u64,
            worst: size + offset + padding(gaps, widest_gap),
        }
    }

    /// The shape of a block of `size` bytes, aligned to at least `granule`.
    #[inline]
    pub(crate) fn shape(&self, size: u64, granule: usize) -> Shape {
        Shape {
            size,
            alignment: self.alignment().max(granule as u64),
            boundary: self.boundary(),
        }
    }

    /// The segments for `size` contiguous bytes that start at a boundary, or `usize::MAX` if they
    /// cannot all start aligned.
    pub(crate) fn contiguous_segments(&self, size: usize) -> usize {
        let room = self.room_at(0);
        let step = room & !(self.cut_mask() as usize);
        let between_boundaries = |len: usize| match len.saturating_sub(room) {
            0 => usize::from(len != 0),
            excess => 1 + excess.div_ceil(step),
        };
        match usize::try_from(self.boundary()) {
            _ if size <= room => 1,
            _ if step == 0 => usize::MAX,
            Ok(boundary @ 1..) => {
                size / boundary * between_boundaries(boundary) + between_boundaries(size % boundary)
            }
            _ => between_boundaries(size),
        }
    }

    /// The bits that are clear where contiguous bytes may be cut into two segments.
    #[inline]
    pub(crate) fn cut_mask(&self) -> u64 {
        match self.keep_page_offset && self.room_at(0) >= self.page_size {
            true => self.alignment_mask | self.page_mask(),
            false => self.alignment_mask,
        }
    }
}
