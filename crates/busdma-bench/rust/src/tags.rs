//! The buses, and the limits of real devices.

use busdma::{Bus, BusAddr, BusBuilder, Tag, TagBuilder};

use crate::machine::{EmptyIommu, Ram, boot};

pub(crate) fn root(first_frame: u64, set: impl FnOnce(BusBuilder) -> BusBuilder) -> (Tag, Ram) {
    let (machine, ram) = boot(first_frame);
    (set(Bus::builder(machine)).build().unwrap(), ram)
}

/// With as many bounce pages as FreeBSD allows itself.
pub(crate) fn roomy(bus: BusBuilder) -> BusBuilder {
    bus.bounce_pages(8192)
}

pub(crate) fn translated(bus: BusBuilder) -> BusBuilder {
    bus.iommu(EmptyIommu, [BusAddr(0)..=BusAddr((1 << 48) - 1)])
}

pub(crate) fn sized(root: &Tag, size: usize, segments: usize) -> TagBuilder {
    Tag::builder(root).max_size(size).max_segments(segments)
}

pub(crate) fn rx(root: &Tag) -> TagBuilder {
    sized(root, 2048, 1)
}

/// A 32-bit card's receive tag.
pub(crate) fn nic(root: &Tag) -> TagBuilder {
    rx(root).address_bits(32).alignment(4).boundary(1 << 32)
}

pub(crate) fn tx(root: &Tag) -> TagBuilder {
    sized(root, 65536, 32)
}

/// An NVMe controller's.
pub(crate) fn disk(root: &Tag) -> TagBuilder {
    let paged = sized(root, 256 << 10, 65).alignment(4).boundary(4096);
    paged.max_segment_size(4096).keep_page_offset()
}
