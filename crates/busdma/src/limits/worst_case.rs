//! The most that one load can need. Maps and the pool are sized by it, so that loads need not allocate.

use super::fold::Limits;
use crate::support::{Shape, at_most};

/// Maps are prepared for loads of up to so many bytes, and so many segments.
const MOST_BYTES: usize = 16 << 20;
const MOST_SEGMENTS: usize = 4097;
/// Under a tag that allows more, they are prepared for so many bytes, and so many fragments.
const GUESSED_BYTES: usize = 64 << 10;
const GUESSED_FRAGMENTS: usize = 64;
/// The most bounce space that is counted for the gaps between one load's segments.
const MOST_PADDING: usize = 4 << 20;
/// A load of no more pages than this may be a packet, which a receive ring holds for good.
const PACKET_PAGES: usize = 4;

/// What a tag asks of the bounce pool, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Demand {
    /// For each of its maps.
    pub(crate) per_map: usize,
    /// For its largest load, in the most wasteful layout.
    pub(crate) load: usize,
    /// How many of those may have to be contiguous.
    pub(crate) run: usize,
    /// In bytes. A run that starts at a multiple of this is aligned, and crosses no boundary early.
    pub(crate) run_alignment: u64,
}

impl Demand {
    /// `page` is the shape of one page of the tag's bounce space.
    pub(crate) fn new(per_map: usize, load: usize, run: usize, page: Shape) -> Self {
        let natural = (run as u64 * page.size).next_power_of_two();
        Self {
            per_map,
            load,
            run,
            run_alignment: natural.min(page.boundary).max(page.alignment),
        }
    }

    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            per_map: self.per_map.max(other.per_map),
            load: self.load.max(other.load),
            run: self.run.max(other.run),
            run_alignment: self.run_alignment.max(other.run_alignment),
        }
    }
}

/// The longest load that a tag's maps are prepared for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WorstCase {
    pub(crate) segments: usize,
    /// The pages that its bytes fill.
    pub(crate) pages: usize,
    /// The stretches of bounced bytes that it may have.
    pub(crate) copies: usize,
    /// The bounce pages of one plain buffer of that length.
    pub(crate) buffer_pages: usize,
    pub(crate) demand: Demand,
    /// Whether the tag allows longer loads than this, or more segments. Those allocate.
    pub(crate) is_guess: bool,
}

impl WorstCase {
    /// `is_out_of_reach` says that ordinary memory may be. `bounce` is the shape of a page of bounce space.
    #[inline(never)]
    pub(crate) fn of(limits: &Limits, is_out_of_reach: bool, bounce: Shape) -> Self {
        let (max_size, max_segments) = (limits.sizes.max_size, limits.sizes.max_segments);
        let (page, room) = (limits.page_size, limits.room_at(0));
        let shift = limits.page_shift();
        let longest = max_size.min(max_segments.saturating_mul(room));
        let size = match longest {
            ..=MOST_BYTES => longest,
            _ => GUESSED_BYTES,
        };
        let pages = ((size - 1) >> shift) + 1;
        let segments = size.min(match max_segments {
            ..=MOST_SEGMENTS => max_segments,
            _ => (size / room + pages + 1 + GUESSED_FRAGMENTS).min(MOST_SEGMENTS),
        });
        let coalesced = usize::from(limits.coalesce) * GUESSED_FRAGMENTS.max(size / 512);

        // A segment wastes the end of its last page, and the start of its first if it keeps its offset.
        let lead = limits.kept_mask() as usize;
        let span = at_most(room.min(size) + lead - 1, limits.boundary_mask) + 1;
        let wasted = segments * (1 + usize::from(lead != 0)) - 1;
        let padding = (segments as u64 - 1).saturating_mul(limits.alignment_mask | lead as u64);
        let fits_a_page = padding.saturating_add((size + lead) as u64) <= page as u64;
        let load = match fits_a_page {
            true => 1,
            false => (segments * (((span - 1) >> shift) + 1)).min(pages + wasted),
        };
        let is_spaced = bounce.alignment > bounce.size;
        let gap = at_most(MOST_PADDING, bounce.alignment) >> shift;
        // A block that would cross a boundary starts at the next, which skips less than its own length.
        let skips = span > page && (1..load as u64).contains(&(bounce.boundary >> shift));
        let gaps = usize::from(is_spaced) * (segments - 1) * gap + usize::from(skips) * load;
        let load = load + gaps.min(MOST_PADDING >> shift);

        let has_padding = lead != 0 || (segments > 1 && limits.alignment_mask != 0);
        let buffer_pages = load.min(pages + usize::from(has_padding));
        // In reach, only a misaligned head, or a head and a tail that share cache lines, are bounced.
        // With no segments to spare for the two, they take the bytes between with them.
        let moves_whole = !limits.coherent && max_segments < 3;
        let per_map = match is_out_of_reach || moves_whole || pages <= PACKET_PAGES {
            true => buffer_pages,
            false => 1 + usize::from(!limits.coherent),
        };
        let run = if span > page || is_spaced { load } else { 1 };
        Self {
            segments,
            pages,
            copies: (segments + pages + 1 + coalesced).min(size),
            buffer_pages,
            demand: Demand::new(per_map, load, run, bounce),
            is_guess: longest != size || segments < max_segments.min(size),
        }
    }
}
