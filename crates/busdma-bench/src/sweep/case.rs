//! One ring on one bus.

use std::hint::black_box;

use busdma::{Bus, BusBuilder, DirectionFor, Tag, TagBuilder, port::Platform};
use busdma_bench::{
    drivers::{cached, roomy, translated},
    machine::{PAGE, Placement, Ram, boot},
    ring::Ring,
};

use crate::buffers::Slices;

/// A machine, and the address bits of its device.
#[derive(Clone, Copy)]
pub(crate) struct Setting {
    pub(crate) name: &'static str,
    placement: Placement,
    bus: fn(BusBuilder) -> BusBuilder,
    bits: u32,
}

pub(crate) const SETTINGS: [Setting; 8] = [
    Setting::new("direct", Placement::Above4G, roomy, 64),
    Setting::new("in-reach", Placement::Below4G, roomy, 32),
    Setting::new("neighbours", Placement::Neighbours, roomy, 64),
    Setting::new("long-runs", Placement::Contiguous, roomy, 64),
    Setting::new("half-bounced", Placement::Mixed, roomy, 32),
    Setting::new("bounced", Placement::Above4G, roomy, 32),
    Setting::new("cached", Placement::Below4G, cached, 64),
    Setting::new("iommu", Placement::Above4G, translated, 64),
];

/// What a driver asks of its tag.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) tag: fn(&Tag) -> TagBuilder,
    pub(crate) alignment: u64,
    /// A load of more pages than this is coalesced.
    pub(crate) coalesce_above: Option<usize>,
}

/// Only this function's instructions are counted.
#[inline(never)]
fn measured(work: &mut dyn FnMut() -> u64) {
    black_box(black_box(work)());
}

impl Setting {
    const fn new(
        name: &'static str,
        placement: Placement,
        bus: fn(BusBuilder) -> BusBuilder,
        bits: u32,
    ) -> Self {
        Self {
            name,
            placement,
            bus,
            bits,
        }
    }

    /// Turns a ring. Prints the setting, the cycles and whether the tag could bounce, and then the means
    /// of a buffer's fragments, pages, pages that must bounce and loads that bounce at all.
    pub(crate) fn run<B: Slices, D: DirectionFor<B>>(
        self,
        limits: Limits,
        buffers: impl Fn(&mut Ram, &dyn Platform) -> Vec<B>,
        direction: D,
    ) {
        let (bus, buffers, means) = match self.placement {
            Placement::Contiguous => self.prepare::<true, B>(limits, buffers),
            _ => self.prepare::<false, B>(limits, buffers),
        };
        let root = (self.bus)(bus).build().unwrap();
        let mut tag = (limits.tag)(&root)
            .address_bits(self.bits)
            .alignment(limits.alignment);
        if let Some(count) = limits.coalesce_above {
            tag = tag.max_segments(count).coalesce();
        }
        let depth = if buffers.len() > 256 { 256 } else { 64 };
        let cycles = 4 * buffers.len();
        let mut ring = Ring::<B, D>::fill(&tag.build().unwrap(), depth, buffers, direction);
        ring.turn(4 * depth);
        measured(&mut || ring.turn(cycles));
        let could_bounce = u8::from(self.bits < 64 || limits.alignment > 1);
        let means = means.map(|mean| format!(" {mean}")).concat();
        println!("{} {cycles} {could_bounce}{means}", self.name);
    }

    fn prepare<const LONG_RUNS: bool, B: Slices>(
        self,
        limits: Limits,
        buffers: impl Fn(&mut Ram, &dyn Platform) -> Vec<B>,
    ) -> (BusBuilder, Vec<B>, [f64; 4]) {
        let (mut machine, mut ram) = boot::<LONG_RUNS>(self.placement);
        machine.add_direct_map();
        let buffers = buffers(&mut ram, &machine);
        let mut sums = [0; 4];
        for buffer in &buffers {
            let counts = self.census(limits, &machine, &buffer.slices());
            sums = std::array::from_fn(|index| sums[index] + counts[index]);
        }
        let means = sums.map(|sum| sum as f64 / buffers.len() as f64);
        (Bus::builder(machine), buffers, means)
    }

    fn census(self, limits: Limits, machine: &dyn Platform, slices: &[&[u8]]) -> [usize; 4] {
        let (mut pages, mut bounced) = (0, 0);
        for mut rest in slices.iter().copied() {
            while !rest.is_empty() {
                let start = machine.translate(rest.as_ptr(), 1).unwrap().start.0;
                pages += 1;
                bounced += usize::from(
                    start > u64::MAX >> (64 - self.bits) || start % limits.alignment != 0,
                );
                rest = &rest[rest.len().min(PAGE - start as usize % PAGE)..];
            }
        }
        if limits.coalesce_above.is_some_and(|most| pages > most) {
            bounced = pages;
        }
        [slices.len(), pages, bounced, usize::from(bounced != 0)]
    }
}
