//! What the planner knows of a tag and its bus.

use crate::{
    base::PhysAddr,
    limits::{Limits, Reach, WorstCase},
    machine::Machine,
    port::{Caching, MemoryRequest},
    support::Shape,
};

pub(crate) struct Rules {
    pub(crate) limits: Limits,
    pub(crate) reach: Reach,
    /// Whether the bus has an IOMMU.
    pub(crate) is_translated: bool,
    /// The first physical address that the device reaches with nothing in between, and how many follow.
    open_memory: (u64, u64),
    /// The device reaches no physical address above this one.
    pub(super) last_in_reach: u64,
    /// The bits of an address within a cache line, or 0 if the device snoops.
    pub(crate) line_mask: u64,
    /// See [`Limits::kept_mask`].
    pub(super) kept_mask: u64,
    /// See [`Limits::page_cut_mask`].
    pub(super) page_cut_mask: u64,
    pub(crate) may_bounce: bool,
    /// Whether each load asks the pool for its turn.
    pub(crate) takes_turns: bool,
    /// Whether the tag coalesces into one segment, which no other attempt would give a better place.
    pub(super) bounces_as_one: bool,
    pub(crate) worst_case: WorstCase,
}

/// Behind an IOMMU a tag's windows bind the addresses that memory is mapped at, and not the memory.
static ALL_MEMORY: Reach = Reach::whole_bus(0, 1);

impl Rules {
    #[inline(never)]
    pub(crate) fn new(limits: &Limits, reach: &Reach, machine: &Machine) -> Self {
        let (is_translated, is_confidential) = (machine.iommu.is_some(), machine.shared.is_some());
        let is_out_of_reach = is_confidential | (!is_translated & (reach.up_to != u64::MAX));
        let has_cause = is_out_of_reach | (limits.alignment_mask != 0) | !limits.coherent;
        let may_bounce = (has_cause | limits.coalesce) & !limits.never_bounce;
        let ((first, count), last) = (reach.open_memory(), reach.last_below(reach.ceiling));
        let is_single = limits.coalesce & (limits.sizes.max_segments == 1);
        let page = memory_shape(limits, is_translated, limits.page_size, limits.page_size);
        Self {
            limits: *limits,
            reach: reach.clone(),
            is_translated,
            open_memory: (first, count * u64::from(!is_translated & !is_confidential)),
            last_in_reach: if is_translated { u64::MAX } else { last },
            line_mask: u64::from(!limits.coherent) * (limits.cache_line as u64 - 1),
            kept_mask: limits.kept_mask(),
            page_cut_mask: limits.page_cut_mask(),
            may_bounce,
            takes_turns: may_bounce & limits.strict_order,
            bounces_as_one: is_single & !is_translated & (limits.kept_mask() == 0),
            worst_case: WorstCase::of(limits, is_out_of_reach, page),
        }
    }

    /// The bus address of a run that is a legal segment as it stands, if that is plain to see.
    #[inline]
    pub(crate) fn as_segment(&self, start: PhysAddr, len: usize) -> Option<u64> {
        let (limits, (first, count)) = (&self.limits, self.open_memory);
        let address = start.0.wrapping_add(self.reach.offset as u64);
        let is_legal = len as u64 <= count.checked_sub(start.0.wrapping_sub(first))?
            && len <= limits.sizes.max_segment_size
            && address & limits.alignment_mask == 0
            && address ^ (address + (len as u64 - 1)) <= limits.boundary_mask;
        is_legal.then_some(address)
    }

    /// Where the tag's DMA memory and bounce space may lie.
    pub(crate) fn memory_reach(&self) -> &Reach {
        [&self.reach, &ALL_MEMORY][usize::from(self.is_translated)]
    }

    /// A request for `size` bytes of such memory, which start at a multiple of `granule`.
    pub(crate) fn request(
        &self,
        size: usize,
        granule: usize,
        caching: Caching,
    ) -> MemoryRequest<'_> {
        MemoryRequest {
            usable: self.memory_reach(),
            shape: memory_shape(&self.limits, self.is_translated, size, granule),
            caching,
            snoops: self.limits.coherent,
            may_sleep: false,
        }
    }
}

/// An IOMMU gives memory its alignment on the bus.
fn memory_shape(limits: &Limits, is_translated: bool, size: usize, granule: usize) -> Shape {
    let mut shape = limits.shape(size as u64, granule);
    if is_translated {
        (shape.alignment, shape.boundary) = (granule as u64, 0);
    }
    shape
}
