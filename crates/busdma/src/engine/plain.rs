//! A tag's limits in the form that is quickest to check. A run that passes is a legal segment in place.

use crate::{
    BusAddr, PhysAddr, Segment,
    limits::{Limits, Reach},
    port::Usable,
};

/// No plain segment has this bit, so its end cannot wrap.
const TOP_BIT: u64 = 1 << 63;
/// Where a block is until it has been had. That bit then tells the bounced segments from the others.
pub(super) const UNPLACED: BusAddr = BusAddr(TOP_BIT);
/// Longer pieces repay a loop of their own.
const SHORT_PAGES: usize = 4;

pub(super) struct Plain {
    /// The longest segment; or 0 behind an IOMMU, where nothing is plain.
    pub(super) longest: usize,
    /// The same, if one test of `page_bits` is enough for a segment within a page, and otherwise 0.
    pub(super) longest_in_a_page: usize,
    /// The same again, if a load in place also needs no cache maintenance, and otherwise 0.
    pub(super) longest_coherent: usize,
    /// The longest piece, of a few pages at most, whose every part of a page is such a segment; or 0.
    pub(super) longest_short: usize,
    /// The longest load whose every part of a page is sure to be such a segment.
    pub(super) longest_in_parts: usize,
    /// The longest load, if a whole page is such a segment; or 0.
    pub(super) longest_in_pages: usize,
    /// The longest piece that is bounced into a segment of its own, wherever the last ended; or 0.
    pub(super) longest_packed: usize,
    /// `longest`, if the alignment is no more than a page, and otherwise 0.
    pub(super) longest_bounced: usize,
    /// The bits that are clear in the physical address of such a segment.
    pub(super) page_bits: u64,
    pub(super) bus_offset: u64,
    /// The highest physical address at which a segment may start.
    pub(super) highest: u64,
    /// Nothing above this physical address is in reach.
    pub(super) nothing_above: u64,
    /// The bits that are clear at the start of a segment.
    start_bits: u64,
    /// The bits that are the same all through a segment, so that it meets no boundary or window.
    fixed_bits: u64,
    /// The bits of its address that a bounced part of a page keeps.
    pub(super) kept_bits: usize,
    /// The address bits within a page, if the tag keeps offsets.
    pub(super) offset_bits: usize,
    /// The address bits within a cache line, if the device does not snoop.
    pub(super) unsnooped_line: usize,
}

impl Plain {
    pub(super) fn new(limits: &Limits, reach: &Reach, is_translated: bool) -> Self {
        let (page_mask, highest) = (limits.page_mask(), reach.highest().0);
        let reaches_any = reach.offset <= 0 || reach.up_to >= reach.offset as u64;
        let longest = limits
            .room_at(0)
            .min(limits.max_size)
            .min(isize::MAX as usize);
        let longest = if is_translated || !reaches_any {
            0
        } else {
            longest
        };
        let fixed_bits = !limits.boundary_mask | u64::MAX << reach.up_to.trailing_ones().min(63);
        let below_top_bit = (TOP_BIT - 1).saturating_sub(reach.offset as u64);
        let too_high = u64::MAX << (highest.min(below_top_bit) + 1).ilog2();
        let by_pages = reach.offset >= 0
            && (fixed_bits | too_high) & page_mask == 0
            && limits.alignment_mask <= page_mask;
        let longest_in_a_page = if by_pages { longest } else { 0 };
        let offset_bits = if limits.prefers_page_offsets() {
            page_mask
        } else {
            0
        };
        Self {
            longest,
            longest_in_a_page,
            longest_coherent: if limits.coherent {
                longest_in_a_page
            } else {
                0
            },
            longest_short: match longest_in_a_page < limits.page_size {
                true => longest_in_a_page,
                false => SHORT_PAGES * limits.page_size,
            },
            longest_in_parts: if longest_in_a_page < limits.page_size {
                longest_in_a_page
            } else {
                limits.max_size
            },
            longest_in_pages: if longest_in_a_page < limits.page_size {
                0
            } else {
                limits.max_size
            },
            longest_packed: if offset_bits == 0 {
                longest_in_a_page.min(page_mask as usize)
            } else {
                0
            },
            longest_bounced: if limits.alignment_mask <= page_mask {
                longest
            } else {
                0
            },
            page_bits: too_high | limits.alignment_mask,
            bus_offset: reach.offset as u64,
            highest,
            nothing_above: match reach.nothing_above {
                u64::MAX => u64::MAX,
                last => reach.physical_limit(last).0,
            },
            start_bits: limits.alignment_mask | TOP_BIT,
            fixed_bits,
            kept_bits: (offset_bits & !limits.alignment_mask) as usize,
            offset_bits: offset_bits as usize,
            unsnooped_line: if limits.coherent {
                0
            } else {
                limits.cache_line - 1
            },
        }
    }

    #[inline(always)]
    pub(super) fn address(&self, start: PhysAddr) -> BusAddr {
        BusAddr(start.0.wrapping_add(self.bus_offset))
    }

    /// For `len` bytes at `start`, of which so many would fit in the rest of the page. `len` is not 0.
    #[inline(always)]
    pub(super) fn segment(
        &self,
        start: PhysAddr,
        len: usize,
        rest_of_page: usize,
    ) -> Option<Segment> {
        let addr = self.address(start);
        let is_quick =
            len <= rest_of_page && len <= self.longest_in_a_page && start.0 & self.page_bits == 0;
        (is_quick || (len <= self.longest && self.allows(start, len)))
            .then_some(Segment { addr, len })
    }

    /// `len` is from 1 to `longest`.
    #[inline(always)]
    pub(super) fn allows(&self, start: PhysAddr, len: usize) -> bool {
        let addr = self.address(start);
        start.0 <= self.highest && addr.0 & self.start_bits == 0 && self.spans(addr, len)
    }

    #[inline(always)]
    pub(super) fn spans(&self, addr: BusAddr, len: usize) -> bool {
        (addr.0 ^ addr.offset(len - 1).0) & self.fixed_bits == 0
    }
}
