//! What drivers load. Each list has a prime length, so that every map meets every buffer.

use std::ptr;

use busdma::{
    Buffer,
    port::Platform,
    source::{BlockRequest, Chain, Fragment, IoVector, Pages, Source},
};

use crate::machine::{Dice, Machine, PAGE, Ram};

type Packet = Chain<Vec<&'static [u8]>>;

/// Back to back.
pub(crate) fn clusters(ram: &mut Ram, len: usize) -> Vec<&'static mut [u8]> {
    (0..317).map(|_| ram.take(len)).collect()
}

/// 64, 576 or 1,500 bytes in 1 to 5 fragments. One fragment in eight crosses into the next page.
pub(crate) fn packets(ram: &mut Ram) -> Vec<Packet> {
    let mut dice = Dice(2);
    let mut packet = || {
        let (mut left, count) = ([64, 576, 1500][dice.below(3)], 1 + dice.below(5));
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

pub(crate) fn requests(ram: &mut Ram, most_pages: usize) -> Vec<&'static mut [u8]> {
    let mut dice = Dice(3);
    let request = |_| ram.take((1 + dice.below(most_pages)) * PAGE);
    (0..251).map(request).collect()
}

/// A header of 66 bytes and 31 clusters, each in one half of its own page.
pub(crate) fn tso_chains(ram: &mut Ram) -> Vec<Packet> {
    let mut dice = Dice(5);
    let mut fragment = |index| -> &'static [u8] {
        &ram.take(PAGE)[2048 * dice.below(2)..][..if index == 0 { 66 } else { 2048 }]
    };
    let chain = |_| Chain((0..32).map(&mut fragment).collect());
    (0..127).map(chain).collect()
}

/// Eight pieces of an odd length up to 2,047, at any offset in a page.
pub(crate) fn vectors(ram: &mut Ram) -> Vec<Owned<IoVector<'static>>> {
    let mut dice = Dice(6);
    let mut piece = |_| {
        let (len, offset) = (1 + 2 * dice.below(1024), dice.below(PAGE));
        ptr::from_mut(&mut ram.take(2 * PAGE)[offset..][..len])
    };
    let vector = |_| {
        let pieces = Vec::from_iter((0..8).map(&mut piece));
        let len = pieces.iter().map(|it| it.len()).sum();
        Owned(Box::new(IoVector::new(pieces.leak(), len)))
    };
    (0..251).map(vector).collect()
}

/// Unmapped requests of one page.
pub(crate) fn bare_pages(machine: &Machine, ram: &mut Ram) -> Vec<Owned<BlockRequest<'static>>> {
    let request = |_| {
        let page = machine.translate(ram.take(PAGE).as_ptr(), PAGE).unwrap();
        let pages = Pages::new(vec![page.start].leak(), PAGE, 0, PAGE).unwrap();
        Owned(Box::new(BlockRequest::Unmapped(pages)))
    };
    (0..251).map(request).collect()
}

/// A uio or a bio, behind a pointer as in a kernel.
pub(crate) struct Owned<S>(Box<S>);

impl<S: Source> Source for Owned<S> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        S::fragments(&mut self.0)
    }
}

// SAFETY: only this file makes one, from memory that `Ram` has given to it alone and for good.
unsafe impl<S: Source + 'static> Buffer for Owned<S> {}
