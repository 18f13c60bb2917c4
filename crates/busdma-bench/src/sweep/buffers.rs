//! The kinds of buffer that only the sweep loads.

use busdma::{
    Buffer,
    port::Platform,
    source::{Chain, Fragment, Pages, Source},
};
use busdma_bench::{
    drivers::Packet,
    machine::{Dice, PAGE, Ram},
};

/// A buffer whose bytes the sweep can look at, to count its fragments and pages.
pub(crate) trait Slices: Buffer {
    fn slices(&self) -> Vec<&[u8]>;
}

impl Slices for &'static mut [u8] {
    fn slices(&self) -> Vec<&[u8]> {
        vec![self]
    }
}

impl Slices for Packet {
    fn slices(&self) -> Vec<&[u8]> {
        self.0.clone()
    }
}

/// Receive buffers of 9,000 bytes.
pub(crate) fn jumbo_clusters(ram: &mut Ram) -> Vec<&'static mut [u8]> {
    (0..317).map(|_| &mut ram.take(3 * PAGE)[..9000]).collect()
}

/// Packets for segmentation offload: a header, and 33 to 44 clusters.
pub(crate) fn long_chains(ram: &mut Ram) -> Vec<Packet> {
    let mut dice = Dice(5);
    let mut packet = || {
        let lengths = [66].into_iter().chain(vec![1448; 33 + dice.below(12)]);
        Chain(lengths.map(|len| &ram.take(2048)[..len]).collect())
    };
    (0..101).map(|_| packet()).collect()
}

/// Requests that start and end 512 bytes into a page.
pub(crate) fn unaligned(requests: Vec<&'static mut [u8]>) -> Vec<&'static mut [u8]> {
    let shift = |request: &'static mut [u8]| {
        let end = (request.len() - PAGE + 512).max(PAGE);
        &mut request[512..end]
    };
    requests.into_iter().map(shift).collect()
}

/// A request that is given as physical pages.
pub(crate) struct Bare(Pages<'static>, &'static [u8]);

impl Bare {
    pub(crate) fn new(machine: &dyn Platform, bytes: &'static [u8]) -> Self {
        let frame = |page: &[u8]| machine.translate(page.as_ptr(), PAGE).unwrap().start;
        let frames = Vec::leak(bytes.chunks(PAGE).map(frame).collect());
        Self(Pages::new(frames, PAGE, 0, bytes.len()).unwrap(), bytes)
    }
}

impl Source for Bare {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.0.fragments()
    }
}

// SAFETY: the pages are those of bytes that live for ever, and do not change.
unsafe impl Buffer for Bare {}

impl Slices for Bare {
    fn slices(&self) -> Vec<&[u8]> {
        vec![self.1]
    }
}
