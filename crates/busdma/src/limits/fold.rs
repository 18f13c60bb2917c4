//! The limits of a chain of tags, folded into one set when a tag is made.

use crate::support::{Shape, at_most};

/// How large a load may be.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sizes {
    pub(crate) max_size: usize,
    pub(crate) max_segments: usize,
    pub(crate) max_segment_size: usize,
}

impl Sizes {
    pub(crate) const UNLIMITED: Self = Self {
        max_size: usize::MAX,
        max_segments: usize::MAX,
        max_segment_size: usize::MAX,
    };

    /// Chooses between the two values of each limit.
    pub(crate) fn combine(self, other: Self, choose: impl Fn(usize, usize) -> usize) -> Self {
        Self {
            max_size: choose(self.max_size, other.max_size),
            max_segments: choose(self.max_segments, other.max_segments),
            max_segment_size: choose(self.max_segment_size, other.max_segment_size),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    /// The bits that are clear in an aligned address.
    pub(crate) alignment_mask: u64,
    /// The bits that may differ within one segment: all of them if there is no boundary.
    pub(crate) boundary_mask: u64,
    pub(crate) sizes: Sizes,
    pub(crate) page_size: usize,
    pub(crate) cache_line: usize,
    pub(crate) coherent: bool,
    pub(crate) keep_page_offset: bool,
    pub(crate) coalesce: bool,
    pub(crate) never_bounce: bool,
    pub(crate) strict_order: bool,
}

impl Limits {
    pub(crate) fn unrestricted(page_size: usize, cache_line: usize, coherent: bool) -> Self {
        Self {
            boundary_mask: u64::MAX,
            sizes: Sizes::UNLIMITED,
            page_size,
            cache_line,
            coherent,
            ..Self::default()
        }
    }

    pub(crate) fn alignment(&self) -> u64 {
        self.alignment_mask + 1
    }

    pub(crate) fn boundary(&self) -> u64 {
        self.boundary_mask.wrapping_add(1)
    }

    pub(crate) fn page_mask(&self) -> u64 {
        self.page_size as u64 - 1
    }

    pub(crate) fn page_shift(&self) -> u32 {
        self.page_size.trailing_zeros()
    }

    /// The most bytes in a segment that starts at `address`.
    pub(crate) fn room_at(&self, address: u64) -> usize {
        let to_boundary = !address & self.boundary_mask;
        at_most(self.sizes.max_segment_size - 1, to_boundary) + 1
    }

    /// The low bits of their address that bounced bytes keep, if the load then fits. A boundary of a
    /// page or less is how a driver describes a page list, whose entries must meet at boundaries.
    pub(crate) fn kept_mask(&self) -> u64 {
        match self.keep_page_offset {
            true => self.page_mask(),
            false if self.boundary_mask <= self.page_mask() => self.boundary_mask,
            false => 0,
        }
    }

    /// The bits that are clear where a page list lets contiguous bytes be cut into two segments.
    pub(crate) fn page_cut_mask(&self) -> u64 {
        match self.keep_page_offset && self.room_at(0) >= self.page_size {
            true => self.page_mask(),
            false => 0,
        }
    }

    /// The shape of `size` bytes that start at a multiple of `granule`, and are cut into the same
    /// segments wherever they lie.
    pub(crate) fn shape(&self, size: u64, granule: usize) -> Shape {
        Shape {
            size,
            alignment: self.alignment().max(granule as u64),
            boundary: self.boundary(),
        }
    }

    /// The segments for `size` contiguous bytes that start at a boundary, or `None` if they cannot all
    /// start aligned.
    pub(crate) fn contiguous_segments(&self, size: usize) -> Option<usize> {
        let room = self.room_at(0);
        let step = (room as u64 & !(self.alignment_mask | self.page_cut_mask())) as usize;
        let between_boundaries = |len: usize| match len.saturating_sub(room) {
            0 => usize::from(len != 0),
            excess => 1 + excess.div_ceil(step),
        };
        Some(match usize::try_from(self.boundary()) {
            _ if size <= room => 1,
            _ if step == 0 => return None,
            Ok(boundary @ 1..) => {
                size / boundary * between_boundaries(boundary) + between_boundaries(size % boundary)
            }
            _ => between_boundaries(size),
        })
    }
}
