//! The limits of a chain of tags, folded into one when a tag is made.

use crate::{
    Segment,
    support::{at_most, shape::Shape},
};

/// Above this many bytes a load, or segments a load, a map gets its resources on demand.
const LARGEST_PREPARED_LOAD: usize = 16 << 20;
const MOST_PREPARED_SEGMENTS: usize = 4097;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The bits that are clear in an aligned address.
    pub(crate) alignment_mask: u64,
    /// The bits that may differ within one segment: all of them if there is no boundary.
    pub(crate) boundary_mask: u64,
    pub(crate) max_size: usize,
    pub(crate) max_segments: usize,
    pub(crate) max_segment_size: usize,
    /// No window covers this address or a lower one.
    pub(crate) reaches_up_to: u64,
    /// A window without a filter covers every address above this one.
    pub(crate) excludes_above: u64,
    /// Added to a physical address, wrapping, to give the bus address.
    pub(crate) bus_offset: u64,
    pub(crate) coherent: bool,
    pub(crate) keep_page_offset: bool,
    pub(crate) coalesce: bool,
    pub(crate) strict_order: bool,
    pub(crate) may_bounce: bool,
    /// Whether a whole page below every window is a legal segment, and some page is below them.
    pub(crate) takes_whole_pages: bool,
    /// The longest buffer that is one segment at the start of any bounce block.
    pub(crate) longest_whole_bounce: usize,
    /// A segment that starts with none of these bits is aligned, and below every window.
    unplain_bits: u64,
    /// The bits above the largest power of two that is within every limit on length and reach.
    plain_frame: u64,
}

impl Limits {
    pub(crate) fn unrestricted(bus_offset: u64, coherent: bool) -> Self {
        Self {
            alignment_mask: 0,
            boundary_mask: u64::MAX,
            max_size: usize::MAX,
            max_segments: usize::MAX,
            max_segment_size: usize::MAX,
            reaches_up_to: u64::MAX,
            excludes_above: u64::MAX,
            bus_offset,
            coherent,
            keep_page_offset: false,
            coalesce: false,
            strict_order: false,
            may_bounce: false,
            takes_whole_pages: false,
            longest_whole_bounce: 0,
            unplain_bits: u64::MAX,
            plain_frame: u64::MAX,
        }
    }

    /// Fills in the fields that follow from the others.
    pub(crate) fn derive(mut self, translated: bool, page_size: usize) -> Self {
        let out_of_reach = !translated && self.reaches_up_to != u64::MAX;
        self.may_bounce =
            out_of_reach || self.alignment_mask != 0 || !self.coherent || self.coalesce;
        let longest = self.room_at(0).min(self.max_size);
        let page_mask = page_size as u64 - 1;
        self.takes_whole_pages = self.alignment_mask <= page_mask
            && self.room_at(0) >= page_size
            && self.reaches_up_to >= page_mask;
        let bounces_whole = self.excludes_above != u64::MAX && !self.keep_page_offset;
        self.longest_whole_bounce = if bounces_whole { longest } else { 0 };
        let bits_from = |limit: u64| u64::MAX << limit.ilog2();
        let out_of_reach = bits_from(self.reaches_up_to.saturating_add(1));
        self.unplain_bits = self.alignment_mask | out_of_reach;
        self.plain_frame = bits_from(longest as u64) | out_of_reach;
        self
    }

    pub(crate) fn alignment(&self) -> u64 {
        self.alignment_mask + 1
    }

    pub(crate) fn boundary(&self) -> u64 {
        self.boundary_mask.wrapping_add(1)
    }

    /// The most bytes in a segment that starts at `address`.
    #[inline]
    pub(crate) fn room_at(&self, address: u64) -> usize {
        at_most(self.max_segment_size - 1, !address & self.boundary_mask) + 1
    }

    /// Whether a segment that is not empty is legal, and below every window.
    #[inline]
    pub(crate) fn allows(&self, Segment { addr, len }: Segment) -> bool {
        addr.0.checked_add(len as u64 - 1).is_some_and(|last| {
            last <= self.reaches_up_to
                && addr.0 & self.alignment_mask == 0
                && addr.0 ^ last <= self.boundary_mask
                && len <= self.max_segment_size
        })
    }

    /// A quicker test that implies [`allows`](Self::allows) and `max_size`, with the limits rounded
    /// down to powers of two. The length must be from 1 to 2⁶³.
    #[inline(always)]
    pub(crate) fn plainly_allows(&self, Segment { addr, len }: Segment) -> bool {
        addr.0 & self.unplain_bits == 0 && (addr.0 ^ addr.offset(len - 1).0) & self.plain_frame == 0
    }

    /// The longest load that can succeed.
    fn longest_load(&self) -> usize {
        let in_segments = self.max_segments.saturating_mul(self.room_at(0));
        self.max_size.min(in_segments)
    }

    /// The longest load that maps are prepared for in advance.
    pub(crate) fn prepared_size(&self) -> Option<usize> {
        Some(self.longest_load()).filter(|&len| len <= LARGEST_PREPARED_LOAD)
    }

    /// The number of segments that maps are prepared for in advance.
    pub(crate) fn prepared_segments(&self) -> Option<usize> {
        Some(self.max_segments.min(self.max_size)).filter(|&count| count <= MOST_PREPARED_SEGMENTS)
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
}
