//! Which pages of an arena are free, and which slots of the pages that small loads share.

use alloc::vec::Vec;

use crate::{Error, support::heap::try_filled};

/// A page has this many slots, so a byte says which of them are free.
pub(super) const SLOTS: u32 = u8::BITS;
const PAGES_A_LEAF: u32 = u64::BITS;

/// Bitmaps, under a tree that says where to look. A search or a change visits one path of the tree,
/// and the leaves that its own pages lie in.
pub(super) struct Books {
    /// `leaves[l][n]` has a bit for each page of leaf `l` whose longest run of free slots is `n`. So
    /// the free pages are at `SLOTS`, and the word at 0 means nothing.
    leaves: Vec<[u64; SLOTS as usize + 1]>,
    /// A complete binary tree with its root at 1. Its second half describes the leaves.
    tree: Vec<Summary>,
    /// The free slots of each page that is partly taken, and 0 for the others.
    shared: Vec<u8>,
    free_pages: u32,
}

/// The free space under a node.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Summary {
    /// The free pages at its start, and at its end.
    head: u32,
    tail: u32,
    longest: u32,
    /// The longest run of free slots in any one page.
    slots: u32,
}

/// Each step shortens every run of set bits by one.
fn longest_run(mut bits: u8) -> usize {
    let mut len = 0;
    while bits != 0 {
        (bits, len) = (bits & bits >> 1, len + 1);
    }
    len
}

/// The start and length of each run of set bits.
fn runs(mut bits: u64) -> impl Iterator<Item = (u32, u32)> {
    core::iter::from_fn(move || {
        let start = (bits != 0).then(|| bits.trailing_zeros())?;
        let len = (bits >> start).trailing_ones();
        bits &= bits.wrapping_add(1 << start);
        Some((start, len))
    })
}

impl Books {
    pub(super) fn new(pages: u32) -> Result<Self, Error> {
        let width = pages.div_ceil(PAGES_A_LEAF).next_power_of_two() as usize;
        let mut books = Self {
            leaves: try_filled(Default::default(), width)?,
            tree: try_filled(Summary::default(), 2 * width)?,
            shared: try_filled(0, pages as usize)?,
            free_pages: 0,
        };
        books.flip_pages(0, pages);
        Ok(books)
    }

    #[inline]
    pub(super) fn free_pages(&self) -> u32 {
        self.free_pages
    }

    #[inline]
    pub(super) fn longest_run(&self) -> u32 {
        self.tree[1].longest
    }

    /// Whether some page has so many free slots in a row.
    #[inline]
    pub(super) fn has_slots(&self, slots: u32) -> bool {
        self.tree[1].slots >= slots
    }

    pub(super) fn free_slots(&self, page: u32) -> u8 {
        match self.free_bits(page) & 1 {
            0 => self.shared[page as usize],
            _ => u8::MAX,
        }
    }

    /// How many pages are free from `first` on, counted up to `most`.
    pub(super) fn run_from(&self, first: u32, most: u32) -> u32 {
        let mut len = 0;
        while let step @ 1.. = self.free_bits(first + len).trailing_ones()
            && len < most
        {
            len += step;
        }
        len.min(most)
    }

    /// The lowest page, from `from` on, at which `len` pages are free.
    pub(super) fn lowest_run(&self, from: u32, len: u32) -> Option<u32> {
        let (mut node, mut first, mut span) = (1, 0, self.leaves.len() as u32 * PAGES_A_LEAF);
        // With nothing to skip, each node says which way to go.
        while let Some([left, right]) = self.tree.get(2 * node..2 * node + 2).filter(|_| from == 0)
        {
            (node, span) = (2 * node, span / 2);
            match left.longest < len {
                true if left.tail + right.head >= len => return Some(first + span - left.tail),
                true => (node, first) = (node + 1, first + span),
                false => {}
            }
        }
        // The free pages that end at `first`.
        let mut before = 0;
        loop {
            let (summary, wholly_wanted) = (self.tree[node], first >= from);
            if wholly_wanted && before + summary.head >= len {
                return Some(first - before);
            }
            if first + span > from && (summary.longest >= len || !wholly_wanted) {
                if span > PAGES_A_LEAF {
                    (node, span) = (2 * node, span / 2);
                    continue;
                }
                let skipped = from.saturating_sub(first);
                let bits = self.free_bits(first) >> skipped << skipped;
                if let Some((start, _)) = runs(bits).find(|run| run.1 >= len) {
                    return Some(first + start);
                }
                before = bits.leading_ones();
            } else if wholly_wanted {
                before = summary.tail + if summary.tail == span { before } else { 0 };
            }
            // On to the next subtree to the right.
            let levels = node.trailing_ones();
            (node, first, span) = ((node >> levels) + 1, first + span, span << levels);
            if node == 1 {
                return None;
            }
        }
    }

    /// The highest page that has `slots` free slots in a row.
    pub(super) fn highest_with(&self, slots: u32) -> Option<u32> {
        let mut node = self.has_slots(slots).then_some(1)?;
        while node < self.leaves.len() {
            node = 2 * node + usize::from(self.tree[2 * node + 1].slots >= slots);
        }
        let leaf = node - self.leaves.len();
        let fitting = self.leaves[leaf].iter().skip(slots as usize);
        let pages = fitting.fold(0, |all, pages| all | pages);
        Some(leaf as u32 * PAGES_A_LEAF + pages.checked_ilog2()?)
    }

    /// Takes pages that are all free, or frees pages that were taken whole.
    pub(super) fn flip_pages(&mut self, first: u32, len: u32) {
        match self.free_bits(first) & 1 {
            0 => self.free_pages += len,
            _ => self.free_pages -= len,
        }
        let (last, mut bits) = (first + len - 1, u64::MAX << (first % PAGES_A_LEAF));
        let (low, high) = (
            (first / PAGES_A_LEAF) as usize,
            (last / PAGES_A_LEAF) as usize,
        );
        for leaf in &mut self.leaves[low..high] {
            leaf[SLOTS as usize] ^= core::mem::replace(&mut bits, u64::MAX);
        }
        self.leaves[high][SLOTS as usize] ^= bits & u64::MAX >> (!last % PAGES_A_LEAF);
        self.summarise(low, high);
    }

    /// Takes slots of one page that are free, or frees slots that are taken.
    pub(super) fn flip_slots(&mut self, page: u32, slots: u8) {
        let (leaf, bit) = ((page / PAGES_A_LEAF) as usize, 1 << (page % PAGES_A_LEAF));
        let before = self.free_slots(page);
        let after = before ^ slots;
        self.leaves[leaf][longest_run(before)] ^= bit;
        self.leaves[leaf][longest_run(after)] ^= bit;
        self.shared[page as usize] = if after == u8::MAX { 0 } else { after };
        self.free_pages += u32::from(after == u8::MAX);
        self.free_pages -= u32::from(before == u8::MAX);
        self.summarise(leaf, leaf);
    }

    /// A bit for each free page, from `page` to the end of its leaf.
    #[inline]
    fn free_bits(&self, page: u32) -> u64 {
        let leaf = self.leaves.get((page / PAGES_A_LEAF) as usize);
        leaf.map_or(0, |leaf| leaf[SLOTS as usize] >> (page % PAGES_A_LEAF))
    }

    /// For the leaves from `low` to `high`, which have changed.
    fn summarise(&mut self, low: usize, high: usize) {
        let (width, mut span) = (self.leaves.len(), PAGES_A_LEAF);
        for (classes, summary) in self.leaves[low..high + 1]
            .iter()
            .zip(&mut self.tree[width + low..])
        {
            let free = classes[SLOTS as usize];
            *summary = Summary {
                head: free.trailing_ones(),
                tail: free.leading_ones(),
                longest: runs(free).fold(0, |longest, run| run.1.max(longest)),
                slots: classes.iter().rposition(|&it| it != 0).unwrap_or(0) as u32,
            };
        }
        let (mut low, mut high) = ((width + low) / 2, (width + high) / 2);
        let mut node = low;
        while let Some(&[left, right]) = self.tree.get(2 * node..2 * node + 2).filter(|_| node != 0)
        {
            let summary = Summary {
                head: left.head + if left.head == span { right.head } else { 0 },
                tail: right.tail + if right.tail == span { left.tail } else { 0 },
                longest: (left.longest.max(right.longest)).max(left.tail + right.head),
                slots: left.slots.max(right.slots),
            };
            if core::mem::replace(&mut self.tree[node], summary) == summary && low == high {
                return;
            }
            node += 1;
            if node > high {
                (low, high, span) = (low / 2, high / 2, 2 * span);
                node = low;
            }
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn its_searches_agree_with_a_scan() {
        for pages in [1, 64, 200, 512] {
            let mut books = Books::new(pages as u32).unwrap();
            let (mut free, mut seed) = (alloc::vec![u8::MAX; pages], 1_u64);
            let mut below = |limit: usize| {
                seed = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(1);
                (seed >> 33) as usize % limit
            };
            for round in 0..5000 {
                let (page, len, slots) = (below(pages), 1 + below(150), 1 + below(8));
                let alike = free[page..].iter().take_while(|&&it| it == free[page]);
                let (whole, alike) = ([0, u8::MAX].contains(&free[page]), alike.take(len).count());
                if whole && round % 50 != 0 {
                    books.flip_pages(page as u32, alike as u32);
                    free[page..][..alike].iter_mut().for_each(|it| *it = !*it);
                } else {
                    let flipped = if whole { below(256) as u8 } else { !free[page] };
                    books.flip_slots(page as u32, flipped);
                    free[page] ^= flipped;
                }
                let from = below(pages);
                let all_free = |run: &[u8]| run.iter().all(|&it| it == u8::MAX);
                let run = free[from..].windows(len).position(all_free);
                let found = books.lowest_run(from as u32, len as u32);
                assert_eq!(found, run.map(|it| (from + it) as u32));
                let highest = free.iter().rposition(|&it| longest_run(it) >= slots);
                assert_eq!(
                    books.highest_with(slots as u32),
                    highest.map(|it| it as u32)
                );
                let count = free.iter().filter(|&&it| it == u8::MAX).count();
                assert_eq!(books.free_pages(), count as u32);
            }
        }
    }
}
