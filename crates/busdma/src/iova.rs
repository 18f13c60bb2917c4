//! The addresses of an IOMMU domain. Each map brings the tree's node for one range, so a load does not allocate.

use alloc::boxed::Box;
use core::ops::RangeInclusive;

use crate::{
    base::{BusAddr, Error},
    limits::Reach,
    port::{Platform, Ranges},
    support::{Node, RangeTree, Shape},
};

/// Devices that can go above this leave the space below it to those that cannot.
const LOW_SPACE: u64 = 1 << 32;

/// The ranges that are unusable, reserved or in use.
pub(crate) struct Domain(Ranges);

impl Domain {
    /// A domain in which all is taken but what is `usable`, not `reserved`, and not the first page.
    pub(crate) fn new(
        usable: &[RangeInclusive<BusAddr>],
        reserved: &[RangeInclusive<BusAddr>],
        page_size: usize,
    ) -> Result<Self, Error> {
        let (mut wanted, mut taken) = (RangeTree::default(), RangeTree::default());
        for range in usable {
            cover(&mut wanted, range.start().0, range.end().0)?;
        }
        let mut from = Some(0);
        while let Some((first, last)) = from.and_then(|from| wanted.gap(from, u64::MAX, 1)) {
            cover(&mut taken, first, last)?;
            from = last.checked_add(1);
        }
        cover(&mut taken, 0, page_size as u64 - 1)?;
        for range in reserved {
            cover(&mut taken, range.start().0, range.end().0)?;
        }
        Ok(Self(Ranges::new(taken)))
    }

    /// Takes addresses for a block of whole pages, and returns the first; or gives `node` back.
    pub(crate) fn take(
        &self,
        platform: &dyn Platform,
        shape: Shape,
        reach: &Reach,
        node: Box<Node>,
    ) -> Result<u64, Box<Node>> {
        let place = |first, last| reach.place(shape, first, last);
        let claim = |from, node| (self.0).claim(platform, shape, from..=reach.ceiling, node, place);
        match reach.up_to > LOW_SPACE {
            true => claim(LOW_SPACE, node).or_else(|node| claim(0, node)),
            false => claim(0, node),
        }
    }

    /// Frees the range at `start`, in which nothing is mapped, and returns its node.
    pub(crate) fn give_back(&self, platform: &dyn Platform, start: u64) -> Option<Box<Node>> {
        self.0.with(platform, |taken| taken.remove(start))
    }
}

/// Adds whatever `tree` lacks of `first..=last`.
fn cover(tree: &mut RangeTree, first: u64, last: u64) -> Result<(), Error> {
    while let Some((first, last)) = tree.gap(first, last, 1) {
        tree.insert(first, last, Node::spare()?);
    }
    Ok(())
}
