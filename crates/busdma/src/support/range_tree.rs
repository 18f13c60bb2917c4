//! Ranges that are taken, in a balanced tree that finds the gaps between them.

use alloc::boxed::Box;
use core::{cmp::Ordering, mem};

use super::heap::try_box;
use crate::base::Error;

/// An AVL tree of disjoint, inclusive ranges. Each operation takes logarithmic time, and none
/// allocates or frees, so it can live under a spin lock.
#[derive(Default)]
pub(crate) struct RangeTree(Option<Box<Node>>);

/// One range, or the room for one.
#[derive(Default)]
pub(crate) struct Node {
    first: u64,
    last: u64,
    children: [RangeTree; 2],
    // These describe the subtree.
    lowest: u64,
    highest: u64,
    widest_gap: u64,
    height: u8,
}

impl Node {
    pub(crate) fn spare() -> Result<Box<Self>, Error> {
        try_box(Self::default())
    }

    fn summarise(&mut self) {
        let [left, right] = &self.children;
        self.height = 1 + left.height().max(right.height());
        (self.lowest, self.highest, self.widest_gap) = (self.first, self.last, 0);
        if let Some(left) = &left.0 {
            self.lowest = left.lowest;
            self.widest_gap = left.widest_gap.max(self.first - left.highest - 1);
        }
        if let Some(right) = &right.0 {
            self.highest = right.highest;
            let widest = right.widest_gap.max(right.lowest - self.last - 1);
            self.widest_gap = self.widest_gap.max(widest);
        }
    }

    /// The side that is taller by more than `slack`.
    fn leans(&self, slack: u8) -> Option<usize> {
        (0..2).find(|&side| self.children[side].height() > self.children[1 - side].height() + slack)
    }
}

impl RangeTree {
    /// The lowest gap that has `len` addresses, at least 1, within `first..=last`; cut down to those.
    pub(crate) fn gap(&self, first: u64, last: u64, len: u64) -> Option<(u64, u64)> {
        if last.checked_sub(first)? < len - 1 {
            return None;
        }
        let Some(node) = &self.0 else {
            return Some((first, last));
        };
        let at_edges = (node.lowest.saturating_sub(first)).max(last.saturating_sub(node.highest));
        if node.widest_gap.max(at_edges) < len {
            return None;
        }
        let [left, right] = &node.children;
        let below = || left.gap(first, last.min(node.first.checked_sub(1)?), len);
        below().or_else(|| right.gap(first.max(node.last.checked_add(1)?), last, len))
    }

    /// Takes `first..=last`, which must lie in a gap.
    pub(crate) fn insert(&mut self, first: u64, last: u64, mut spare: Box<Node>) {
        match &mut self.0 {
            Some(node) => node.children[usize::from(first > node.first)].insert(first, last, spare),
            None => {
                (spare.first, spare.last) = (first, last);
                self.0 = Some(spare);
            }
        }
        self.balance();
    }

    /// Gives back the range that starts at `first`. Its node is spare again.
    #[must_use = "drop it outside the lock"]
    pub(crate) fn remove(&mut self, first: u64) -> Option<Box<Node>> {
        let node = self.0.as_mut()?;
        let removed = match (first.cmp(&node.first), &mut node.children) {
            (Ordering::Less, [side, _]) | (Ordering::Greater, [_, side]) => side.remove(first),
            (Ordering::Equal, [_, right @ Self(Some(_))]) => {
                let mut next = right.remove(right.0.as_ref()?.lowest)?;
                mem::swap(&mut node.first, &mut next.first);
                mem::swap(&mut node.last, &mut next.last);
                Some(next)
            }
            (Ordering::Equal, [left, _]) => {
                let left = left.0.take();
                mem::replace(&mut self.0, left)
            }
        };
        self.balance();
        removed
    }

    fn height(&self) -> u8 {
        self.0.as_ref().map_or(0, |node| node.height)
    }

    /// Mends the root, after one insertion or removal beneath it.
    fn balance(&mut self) {
        let Some(root) = &mut self.0 else { return };
        let Some(side) = root.leans(1) else {
            return root.summarise();
        };
        let tall = &mut root.children[side];
        if tall.0.as_ref().and_then(|it| it.leans(0)) == Some(1 - side) {
            tall.raise(1 - side);
        }
        self.raise(side);
    }

    /// Rotates the child on `side` up to the root.
    fn raise(&mut self, side: usize) {
        let mut root = self.0.take().expect("a tree that leans has a root");
        let mut child = (root.children[side].0.take()).expect("and a child on that side");
        root.children[side].0 = child.children[1 - side].0.take();
        root.summarise();
        child.children[1 - side].0 = Some(root);
        child.summarise();
        self.0 = Some(child);
    }
}
