//! The addresses of an IOMMU domain.
//!
//! A load takes a range for its own size, rounded up by at most a quarter. A range that comes back stays
//! carved out of the tree, on a stack for its size, so the next load of that size pops it and searches
//! nothing. Each map brings the books for two ranges, so a load does not allocate either. When no gap
//! is left, the stacks are emptied into the tree and the load takes its exact size.

use alloc::{boxed::Box, vec::Vec};
use core::{cell::UnsafeCell, ops::RangeInclusive};

use crate::{
    BusAddr, Error,
    limits::Reach,
    port::{Lock, Platform},
    support::{
        claim::LockedRanges,
        heap::{try_box, try_push},
        range_tree::{Node, RangeTree},
        shape::Shape,
    },
};

/// Devices that can go above this leave the space below it to those that cannot.
const LOW_SPACE: u64 = 1 << 32;
/// Four sizes to each power of two, up to 2¹⁶ pages. Larger ranges are exact, and are not kept.
const SIZES: usize = 60;
const BOOKS_A_MAP: usize = 2;
/// Lets the stacks work for a bus with few maps.
const BOOKS_A_DOMAIN: usize = 32;

/// A range of addresses, or the books for one.
pub(crate) struct Range {
    pub(crate) start: u64,
    size: u64,
    /// The index of the stack that it is kept on, if there is one.
    stack: usize,
    /// Its node, while that is not in the tree.
    node: Option<Box<Node>>,
    next: Stack,
}

#[derive(Default)]
struct Stack(Option<Box<Range>>);

impl Stack {
    #[inline]
    fn push(&mut self, mut range: Box<Range>) {
        // A range that is on no stack has nothing after it.
        core::mem::forget(core::mem::replace(&mut range.next.0, self.0.take()));
        self.0 = Some(range);
    }

    #[inline]
    fn pop(&mut self) -> Option<Box<Range>> {
        let mut range = self.0.take()?;
        self.0 = range.next.0.take();
        Some(range)
    }
}

impl Drop for Stack {
    /// A loop, because a long stack would otherwise use up the thread's.
    #[inline]
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

/// It is under the platform's lock.
pub(crate) struct Domain {
    page_shift: u32,
    has_high_space: bool,
    books: UnsafeCell<Books>,
}

struct Books {
    /// The ranges that are reserved, in use, or kept.
    taken: RangeTree,
    /// By size: first those in [`LOW_SPACE`], then those above it.
    kept: [Stack; 2 * SIZES],
    /// Where to look next for a kept range to break up, so that each size gives in turn.
    hand: usize,
    blank: Stack,
}

/// A domain, with the platform whose lock guards it.
#[derive(Clone, Copy)]
pub(crate) struct Addresses<'a>(pub(crate) &'a Domain, pub(crate) &'a dyn Platform);

/// The index of the smallest kept size that has `pages`, and that size.
#[inline]
fn size_class(pages: u64) -> (usize, u64) {
    let shift = ((pages - 1) | 4).ilog2() - 2;
    let steps = ((pages - 1) >> shift) + 1;
    (4 * shift as usize + steps as usize - 1, steps << shift)
}

fn new_books() -> Result<Box<Range>, Error> {
    try_box(Range {
        start: 0,
        size: 0,
        stack: 0,
        node: Some(Node::spare()?),
        next: Stack::default(),
    })
}

impl Books {
    /// Gives one kept range's addresses back to the tree.
    fn break_up_one(&mut self) -> Option<Box<Range>> {
        let mut order = (1..=self.kept.len()).map(|step| (self.hand + step) % self.kept.len());
        self.hand = order.find(|&index| self.kept[index].0.is_some())?;
        let mut range = self.kept[self.hand].pop()?;
        range.node = self.taken.remove(range.start);
        Some(range)
    }

    fn blank(&mut self) -> Option<Box<Range>> {
        self.blank.pop().or_else(|| self.break_up_one())
    }
}

impl Addresses<'_> {
    pub(crate) fn add_map(self) -> Result<(), Error> {
        let fresh: [_; BOOKS_A_MAP] = [new_books()?, new_books()?];
        self.lock(|books| fresh.into_iter().for_each(|it| books.blank.push(it)));
        Ok(())
    }

    pub(crate) fn remove_map(self) {
        drop(self.lock(|books| [(); BOOKS_A_MAP].map(|()| books.blank())));
    }

    /// Takes addresses for a block of whole pages.
    #[inline]
    pub(crate) fn take(self, shape: Shape, reach: &Reach) -> Result<Box<Range>, Error> {
        let (class, _) = size_class(shape.size >> self.0.page_shift);
        let index = class + usize::from(self.goes_high(reach)) * SIZES;
        let suits = |range: &Range| {
            range.start + (shape.size - 1) <= reach.up_to && shape.allows(range.start)
        };
        let kept = self.lock(|books| {
            let stack = books.kept.get_mut(index).filter(|_| class < SIZES)?;
            stack.0.as_deref().is_some_and(suits).then(|| stack.pop())?
        });
        kept.map_or_else(|| self.carve(shape, reach), Ok)
    }

    #[inline(never)]
    fn carve(self, shape: Shape, reach: &Reach) -> Result<Box<Range>, Error> {
        // Only failed unmaps use up the books.
        let mut range = self.lock(Books::blank).map_or_else(new_books, Ok)?;
        let (class, pages) = size_class(shape.size >> self.0.page_shift);
        let mut size = if class < SIZES {
            pages << self.0.page_shift
        } else {
            shape.size
        };
        let (exact, mut has_emptied) = (shape.size, false);
        let mut node = range.node.take().map_or_else(Node::spare, Ok)?;
        loop {
            let shape = Shape { size, ..shape };
            let place = |first, last| reach.place(shape, first, last);
            let claim = |lowest, node| self.claim(shape, lowest..=reach.nothing_above, node, place);
            let high = match self.goes_high(reach) {
                true => claim(LOW_SPACE, node),
                false => Err(node),
            };
            node = match high.or_else(|node| claim(0, node)) {
                Ok(start) => {
                    let is_kept = class < SIZES && size == pages << self.0.page_shift;
                    let stack = class + usize::from(start >= LOW_SPACE) * SIZES;
                    (range.start, range.size, range.stack) =
                        (start, size, if is_kept { stack } else { usize::MAX });
                    return Ok(range);
                }
                Err(node) => node,
            };
            let break_up = |books: &mut Books| books.break_up_one().map(|it| books.blank.push(it));
            let freed = core::iter::from_fn(|| self.lock(break_up)).count();
            size = exact;
            if core::mem::replace(&mut has_emptied, true) && freed == 0 {
                range.node = Some(node);
                self.lock(|books| books.blank.push(range));
                return Err(Error::Exhausted {
                    resource: "IOMMU addresses in the device's reach",
                    limit: reach.up_to,
                });
            }
        }
    }

    /// Nothing is mapped in the range. To retire one instead, drop it.
    #[inline]
    pub(crate) fn give_back(self, mut range: Box<Range>) {
        self.lock(|books| match books.kept.get_mut(range.stack) {
            Some(stack) => stack.push(range),
            None => {
                range.node = books.taken.remove(range.start);
                books.blank.push(range);
            }
        });
    }

    #[inline]
    fn goes_high(self, reach: &Reach) -> bool {
        self.0.has_high_space && reach.up_to > LOW_SPACE
    }

    #[inline]
    fn lock<T>(self, work: impl FnOnce(&mut Books) -> T) -> T {
        let _lock = Lock::take(self.1);
        // SAFETY: the lock is held.
        work(unsafe { &mut *self.0.books.get() })
    }
}

impl LockedRanges for Addresses<'_> {
    fn with<T>(&self, work: impl FnOnce(&mut RangeTree) -> T) -> T {
        self.lock(|books| work(&mut books.taken))
    }
}

/// Inclusive ranges, as a bus's builder is given them.
#[derive(Default)]
pub(crate) struct Ranges(Vec<(u64, u64)>);

impl Ranges {
    pub(crate) fn push(&mut self, range: RangeInclusive<BusAddr>) -> Result<(), Error> {
        match range.is_empty() {
            true => Ok(()),
            false => try_push(&mut self.0, (range.start().0, range.end().0)),
        }
    }
}

impl Domain {
    /// A domain in which all is taken but what is `usable`, not `reserved`, and not the first page.
    pub(crate) fn new(usable: &Ranges, reserved: &Ranges, page_size: usize) -> Result<Self, Error> {
        let mut taken = RangeTree::default();
        for &(first, last) in &usable.0 {
            exclude(&mut taken, first, last)?;
        }
        // What is not usable is the gaps between those.
        let (usable, mut taken, mut from) = (taken, RangeTree::default(), Some(0));
        while let Some((first, last)) = from.and_then(|from| usable.gap(from, u64::MAX, 1)) {
            exclude(&mut taken, first, last)?;
            from = last.checked_add(1);
        }
        for &(first, last) in reserved.0.iter().chain(&[(0, page_size as u64 - 1)]) {
            exclude(&mut taken, first, last)?;
        }
        let mut blank = Stack::default();
        for _ in 0..BOOKS_A_DOMAIN {
            blank.push(new_books()?);
        }
        let (kept, hand) = ([const { Stack(None) }; 2 * SIZES], 0);
        Ok(Self {
            page_shift: page_size.ilog2(),
            has_high_space: taken.gap(LOW_SPACE, u64::MAX, 1).is_some(),
            books: UnsafeCell::new(Books {
                taken,
                kept,
                hand,
                blank,
            }),
        })
    }
}

fn exclude(taken: &mut RangeTree, first: u64, last: u64) -> Result<(), Error> {
    while let Some((first, last)) = taken.gap(first, last, 1) {
        taken.insert(first, last, Node::spare()?);
    }
    Ok(())
}
