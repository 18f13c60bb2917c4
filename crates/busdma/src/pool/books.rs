//! Which pages of an arena are free, and which slots of the pages that small loads share.

use alloc::boxed::Box;

use crate::{Error, support::heap::try_filled};

/// A page has this many slots, so a byte says which of them are free.
pub(super) const SLOTS: u32 = u8::BITS;
const PAGES_A_LEAF: u32 = u64::BITS;

/// The parts of a page that can be asked for: so many slots, from a multiple of so many.
const PARTS: [(u32, u32); 11] = [
    (1, 1),
    (2, 1),
    (3, 1),
    (4, 1),
    (5, 1),
    (6, 1),
    (7, 1),
    (2, 2),
    (4, 2),
    (6, 2),
    (4, 4),
];
/// A set of those, with a bit for each.
type Parts = u16;

/// The parts that there is room for, by a page's free slots. A free page is booked apart, and has none.
static ROOM: [Parts; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < 255 * PARTS.len() {
        let (free, part) = (index / PARTS.len(), index % PARTS.len());
        table[free] |= (first_fit(free as u8, PARTS[part]).is_some() as Parts) << part;
        index += 1;
    }
    table
};

/// Bitmaps, under a tree that says where to look. A search or a change visits one path of the tree,
/// and the leaves that its own pages lie in.
pub(super) struct Books {
    leaves: Box<[Leaf]>,
    /// A complete binary tree with its root at 1. Its second half describes the leaves.
    tree: Box<[Summary]>,
    /// The free slots of each page that is partly taken, and 0 for the others.
    shared: Box<[u8]>,
    free_pages: u32,
}

/// Each word has a bit for each page.
#[derive(Clone, Copy, Default)]
struct Leaf {
    free: u64,
    /// Those that have [`ROOM`] for each part.
    with_room: [u64; PARTS.len()],
    /// Which of those words are not 0.
    parts: Parts,
}

/// The free space under a node.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Summary {
    /// The free pages at its start, and at its end.
    head: u32,
    tail: u32,
    longest: u32,
    /// Those that some page, free or not, has room for.
    parts: u32,
}

/// The lowest slot at which a part fits among the `free` ones.
const fn first_fit(free: u8, (slots, step): (u32, u32)) -> Option<u32> {
    let mut first = 0;
    while first + slots <= SLOTS {
        if !free >> first & u8::MAX >> (SLOTS - slots) == 0 {
            return Some(first);
        }
        first += step;
    }
    None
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
            leaves: try_filled(width, Leaf::default)?,
            tree: try_filled(2 * width, Summary::default)?,
            shared: try_filled(pages as usize, || 0)?,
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

    fn free_slots(&self, page: u32) -> u8 {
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

    /// Room in the highest page that has any, for `slots` slots that start at a multiple of `step`.
    /// `step` is a power of two that divides `slots`. Returns the first, counted from the arena's start.
    #[inline]
    pub(super) fn highest_slots(&self, slots: u32, step: u32) -> Option<u32> {
        // Only a free page has room for the part after the last.
        let part = match step {
            _ if slots == SLOTS => PARTS.len(),
            1 => slots as usize - 1,
            2 => 6 + slots as usize / 2,
            _ => PARTS.len() - 1,
        };
        let has_room = |node: usize| self.tree[node].parts >> part & 1 != 0;
        let mut node = has_room(1).then_some(1)?;
        while node < self.leaves.len() {
            node = 2 * node + usize::from(has_room(2 * node + 1));
        }
        let index = node - self.leaves.len();
        let Leaf {
            free, with_room, ..
        } = &self.leaves[index];
        let pages = free | with_room.get(part).unwrap_or(&0);
        let page = index as u32 * PAGES_A_LEAF + pages.checked_ilog2()?;
        Some(page * SLOTS + first_fit(self.free_slots(page), (slots, step))?)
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
            leaf.free ^= core::mem::replace(&mut bits, u64::MAX);
        }
        self.leaves[high].free ^= bits & u64::MAX >> (!last % PAGES_A_LEAF);
        self.summarise(low, high);
    }

    /// Takes slots of one page that are free, or frees slots that are taken.
    pub(super) fn flip_slots(&mut self, page: u32, slots: u8) {
        let (index, bit) = ((page / PAGES_A_LEAF) as usize, 1 << (page % PAGES_A_LEAF));
        let before = self.free_slots(page);
        let (after, leaf) = (before ^ slots, &mut self.leaves[index]);
        let mut changed = ROOM[usize::from(before)] ^ ROOM[usize::from(after)];
        while let Some(pages) = leaf.with_room.get_mut(changed.trailing_zeros() as usize) {
            let part = changed & changed.wrapping_neg();
            *pages ^= bit;
            leaf.parts = leaf.parts & !part | if *pages == 0 { 0 } else { part };
            changed ^= part;
        }
        if before == u8::MAX || after == u8::MAX {
            leaf.free ^= bit;
        }
        self.shared[page as usize] = if after == u8::MAX { 0 } else { after };
        self.free_pages += u32::from(after == u8::MAX);
        self.free_pages -= u32::from(before == u8::MAX);
        self.summarise(index, index);
    }

    /// A bit for each free page, from `page` to the end of its leaf.
    #[inline]
    fn free_bits(&self, page: u32) -> u64 {
        let leaf = self.leaves.get((page / PAGES_A_LEAF) as usize);
        leaf.map_or(0, |leaf| leaf.free >> (page % PAGES_A_LEAF))
    }

    /// For the leaves from `low` to `high`, which have changed.
    fn summarise(&mut self, low: usize, high: usize) {
        let (width, mut span) = (self.leaves.len(), PAGES_A_LEAF);
        for (&Leaf { free, parts, .. }, summary) in self.leaves[low..high + 1]
            .iter()
            .zip(&mut self.tree[width + low..])
        {
            *summary = Summary {
                head: free.trailing_ones(),
                tail: free.leading_ones(),
                longest: runs(free).fold(0, |longest, run| run.1.max(longest)),
                parts: if free == 0 { parts.into() } else { u32::MAX },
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
                parts: left.parts | right.parts,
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
                let (page, len, step) = (below(pages), 1 + below(150), 1 << below(4));
                let slots = (1 + below(8)).next_multiple_of(step);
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
                let first_in = |page: usize| {
                    let is_free = |slot: usize| free[page] >> slot & 1 != 0;
                    let mut starts = (0..=8 - slots).step_by(step);
                    let first = starts.find(|&first| (first..first + slots).all(is_free))?;
                    Some((8 * page + first) as u32)
                };
                let found = books.highest_slots(slots as u32, step as u32);
                assert_eq!(found, (0..pages).rev().find_map(first_in));
                let count = free.iter().filter(|&&it| it == u8::MAX).count();
                assert_eq!(books.free_pages(), count as u32);
            }
        }
    }
}
