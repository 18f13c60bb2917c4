//! Real drivers' buses, tags and buffers. FreeBSD's figures were taken with just these.

use busdma::{Bus, BusAddr, BusBuilder, Tag, TagBuilder, source::Chain};

use crate::machine::{Dice, EmptyIommu, PAGE, Placement, Ram, boot};

/// The lengths of packets.
pub const SIZES: [usize; 3] = [64, 576, 1500];
/// Enough for every ring here. The default is not.
const POOL: usize = 8192;

/// A chain of fragments.
pub type Packet = Chain<Vec<&'static [u8]>>;

/// The tag of a new machine's bus, and its memory.
pub fn root(placement: Placement, set: impl FnOnce(BusBuilder) -> BusBuilder) -> (Tag, Ram) {
    let (machine, ram) = boot::<false>(placement);
    (set(Bus::builder(machine)).build().unwrap(), ram)
}

/// A bus with room to bounce every ring.
pub fn roomy(bus: BusBuilder) -> BusBuilder {
    bus.bounce_pages(POOL)
}

/// A bus behind a cache.
pub fn cached(bus: BusBuilder) -> BusBuilder {
    roomy(bus).noncoherent()
}

/// A bus behind an IOMMU.
pub fn translated(bus: BusBuilder) -> BusBuilder {
    bus.iommu(EmptyIommu, [BusAddr(0)..=BusAddr((1 << 48) - 1)])
}

/// A receive ring's tag.
pub fn rx_tag(root: &Tag) -> TagBuilder {
    Tag::builder(root).max_size(2048).max_segments(1)
}

/// The same, with a typical card's limits.
pub fn nic_tag(root: &Tag) -> TagBuilder {
    rx_tag(root).address_bits(32).alignment(4).boundary(1 << 32)
}

/// A transmit ring's tag.
pub fn tx_tag(root: &Tag) -> TagBuilder {
    Tag::builder(root).max_size(65536).max_segments(32)
}

/// An NVMe disk's tag.
pub fn disk_tag(root: &Tag) -> TagBuilder {
    let paged = Tag::builder(root)
        .alignment(4)
        .boundary(4096)
        .max_segment_size(4096);
    paged
        .max_size(256 << 10)
        .max_segments(65)
        .keep_page_offset()
}

/// Receive buffers of 2 KiB, less their first `skip` bytes. Each list of buffers has a prime length,
/// so that every map meets every buffer.
pub fn clusters(ram: &mut Ram, skip: usize) -> Vec<&'static mut [u8]> {
    (0..317).map(|_| &mut ram.take(2048)[skip..]).collect()
}

/// Packets of 1 to 5 fragments. One fragment in eight crosses into the next page.
pub fn packets(ram: &mut Ram) -> Vec<Packet> {
    let mut dice = Dice(2);
    let mut packet = || {
        let (mut left, count) = (SIZES[dice.below(3)], 1 + dice.below(5));
        let fragments = (0..count).map(|index| {
            let len = match count - index {
                1 => left,
                _ if index == 0 && left > 64 => 54,
                later => left / later,
            };
            left -= len;
            let (crosses, offset) = (dice.below(8) == 0, 2 * dice.below(1024));
            match crosses {
                true => &ram.take(2 * PAGE)[PAGE - len / 2..][..len],
                false => &ram.take(PAGE)[offset..][..len],
            }
        });
        Chain(fragments.collect())
    };
    (0..1021).map(|_| packet()).collect()
}

/// Requests of 1 to `most_pages` whole pages.
pub fn requests(ram: &mut Ram, most_pages: usize) -> Vec<&'static mut [u8]> {
    let mut dice = Dice(3);
    (0..251)
        .map(|_| ram.take((1 + dice.below(most_pages)) * PAGE))
        .collect()
}
