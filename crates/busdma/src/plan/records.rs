//! What a plan has beside its segments, if it bounces or goes through an IOMMU.

use crate::{
    base::{BusAddr, PhysAddr, Segment},
    pool::Block,
    support::Array,
};

/// Bytes that are contiguous in the caller's memory, and lie in one bounced segment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Copy {
    /// The CPU's address of the caller's bytes.
    pub(crate) original: usize,
    /// Where they start, counted from the start of the load.
    pub(crate) offset: usize,
    pub(crate) len: u32,
    pub(crate) segment: u32,
    pub(crate) block: u32,
    /// Where the copy starts in that block, and once the load is placed, the CPU's address of that.
    pub(crate) bounce: usize,
}

impl Copy {
    pub(super) fn split_off_front(&mut self, len: u32) -> Self {
        let front = Self { len, ..*self };
        self.original = self.original.wrapping_add(len as usize);
        (self.offset, self.len) = (self.offset + len as usize, self.len - len);
        front
    }
}

/// Bytes that stay in place behind an IOMMU, and are contiguous both in memory and on the bus.
#[derive(Clone, Copy)]
pub(crate) struct MappedRun {
    /// Where they start in the load's range of addresses.
    pub(crate) at: u64,
    pub(crate) start: PhysAddr,
    pub(crate) len: usize,
}

/// All that the planner writes. A map has no records if it can neither bounce nor go through an IOMMU.
pub(crate) type Plan<'a> = (&'a mut Array<Segment>, Option<&'a mut Records>);

#[derive(Default)]
pub(crate) struct Records {
    /// In the order of the load.
    pub(crate) copies: Array<Copy>,
    pub(crate) blocks: Array<Block>,
    /// The bytes in `copies`.
    pub(crate) bounced: usize,
    /// The pages in `blocks`, beyond the first of each.
    pub(crate) later_pages: usize,
    /// The block that has the most room left in its first page, for later small segments, and how much of it
    /// is used.
    pub(crate) open_block: u32,
    pub(crate) open_used: u32,
    /// In the order of the load.
    pub(crate) runs: Array<MappedRun>,
}

impl Records {
    pub(crate) fn clear(&mut self) {
        self.copies.clear();
        self.blocks.clear();
        self.runs.clear();
        (self.bounced, self.later_pages, self.open_used) = (0, 0, u32::MAX);
    }

    pub(crate) fn pages(&self) -> usize {
        self.blocks.len() + self.later_pages
    }

    /// Gives the bounced segments their addresses, once the blocks have theirs.
    #[inline]
    pub(crate) fn address_segments(&mut self, segments: &mut [Segment]) {
        // Backwards, so that a segment's first copy has the last word.
        for copy in self.copies.iter_mut().rev() {
            let block = &self.blocks[copy.block as usize];
            segments[copy.segment as usize].addr = BusAddr(block.address + copy.bounce as u64);
            copy.bounce += block.memory.expose_provenance();
        }
    }
}
