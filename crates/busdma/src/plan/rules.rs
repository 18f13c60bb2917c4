//! What the planner knows of a tag and its bus.

use crate::{
    base::PhysAddr,
    limits::{Limits, Reach, WorstCase},
    machine::Machine,
    port::{Caching, MemoryRequest, Platform},
    support::Shape,
};

pub(crate) struct Rules {
    /// The bus's, which the tag keeps. A load reaches the platform in one step from here.
    pub(crate) machine: &'static Machine,
    pub(crate) platform: &'static dyn Platform,
    pub(crate) limits: Limits,
    pub(crate) reach: Reach,
    /// Whether the bus has an IOMMU.
    pub(crate) is_translated: bool,
    /// The device reaches the physical addresses below this one with nothing in between.
    open_below: u64,
    /// The longest plain segment, and the bits that may differ within it. It stays in its half of the bus,
    /// so it cannot wrap.
    longest: usize,
    span_mask: u64,
    /// Memory above this physical address is bounced, with no more questions.
    pub(super) bounces_above: u64,
    /// The bits of an address within a cache line, or 0 if the device snoops.
    pub(crate) line_mask: u64,
    /// A fragment that starts with any of these bits cannot be aligned and keep its offset too.
    pub(super) gap_mask: u64,
    /// The bits that a bounced segment's address takes from the original's. See [`Limits::kept_mask`].
    pub(super) lead_mask: u64,
    /// Those, and the bits that its alignment clears.
    pub(super) packing_mask: u64,
    /// Bounced bytes that end no later than this in their page are a segment of their own, at first. It is 0
    /// if pages are joined at once: where one segment must hold several, or most could not start a segment.
    pub(super) lone_room: u64,
    /// See [`Limits::page_cut_mask`].
    pub(super) page_cut_mask: u64,
    pub(crate) may_bounce: bool,
    /// Whether each load asks the pool for its turn.
    pub(crate) takes_turns: bool,
    pub(crate) worst_case: WorstCase,
}

/// Behind an IOMMU a tag's windows bind the addresses that memory is mapped at, and not the memory.
static ALL_MEMORY: Reach = Reach::whole_bus(0, 1);

impl Rules {
    #[inline(never)]
    pub(crate) fn new(limits: &Limits, reach: &Reach, machine: &'static Machine) -> Self {
        let (is_translated, is_confidential) = (machine.iommu.is_some(), machine.shared.is_some());
        let is_out_of_reach = is_confidential | (!is_translated & (reach.up_to != u64::MAX));
        let has_cause = is_out_of_reach | (limits.alignment_mask != 0) | !limits.coherent;
        let may_bounce = (has_cause | limits.coalesce) & !limits.never_bounce;
        let (sizes, is_open) = (limits.sizes, !is_translated & !is_confidential);
        let gathers = limits.coalesce | (sizes.max_size > limits.page_size);
        let is_one_run = (sizes.max_segments == 1) & gathers;
        let joins = is_one_run | (limits.alignment_mask > limits.page_mask());
        let page = memory_shape(limits, is_translated, limits.page_size, limits.page_size);
        Self {
            machine,
            platform: &*machine.platform,
            limits: *limits,
            reach: reach.clone(),
            is_translated,
            open_below: reach.last_below(reach.up_to) * u64::from(is_open),
            longest: sizes.max_segment_size.min(usize::MAX >> 1),
            span_mask: limits.boundary_mask & u64::MAX >> 1,
            bounces_above: match may_bounce & !is_translated {
                true => reach.last_below(reach.ceiling),
                false => u64::MAX,
            },
            line_mask: u64::from(!limits.coherent) * (limits.cache_line as u64 - 1),
            gap_mask: limits.kept_mask() & limits.alignment_mask,
            lead_mask: limits.kept_mask() & !limits.alignment_mask,
            packing_mask: limits.kept_mask() | limits.alignment_mask,
            lone_room: (limits.room_at(0) * usize::from(!joins)) as u64,
            page_cut_mask: limits.page_cut_mask(),
            may_bounce,
            takes_turns: may_bounce & limits.strict_order,
            worst_case: WorstCase::of(limits, is_out_of_reach, page),
        }
    }

    /// The bus address of a run that is a legal segment as it stands, if that is plain to see.
    #[inline]
    pub(crate) fn as_segment(&self, start: PhysAddr, len: usize) -> Option<u64> {
        let address = start.0.wrapping_add(self.reach.offset as u64);
        let last = address.wrapping_add(len as u64 - 1);
        let is_legal = start.0 < self.open_below
            && last < self.reach.up_to
            && len <= self.longest
            && address & self.limits.alignment_mask == 0
            && address ^ last <= self.span_mask;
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
