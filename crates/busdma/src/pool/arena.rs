//! Contiguous pieces of the platform's memory, and which of their pages are free.

use alloc::boxed::Box;
use core::{cell::Cell, ops::Range, ptr::NonNull};

use crate::{
    base::Error,
    machine::Machine,
    port::{MemoryRequest, Platform, Region, allocate},
    support::{Link, List, Shape, linked, try_place, try_zeros},
};

/// Says whose bytes a page holds. Each tag has one of its own, which is never used again.
pub(super) type Owner = u64;
/// The page is as the platform gave it, which may be all zeros.
const NOBODY: Owner = 0;

const WORD: usize = u64::BITS as usize;

/// Contiguous bounce space that a load needs: a page for small segments, or the pages of a long one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Block {
    /// In bytes, and not 0. Its pages are lent whole, so small segments may lie beyond that in the first.
    /// The pool fills in the other fields.
    pub(crate) len: u32,
    /// The index of its first page in its arena.
    first: u32,
    /// Where the CPU finds it.
    pub(crate) memory: *mut u8,
    /// Where the device finds it.
    pub(crate) address: u64,
    arena: Option<NonNull<Arena>>,
}

impl Block {
    pub(crate) fn new(len: u32) -> Self {
        Self {
            len,
            ..Self::default()
        }
    }

    /// Gives its pages to `owner`, after `clear` for the offset of each that holds another's bytes.
    ///
    /// # Safety
    ///
    /// The block has its pages, and the caller is its loan's only user. So it needs no lock.
    pub(super) unsafe fn hand_to(&self, owner: Owner, clear: impl Fn(usize)) {
        // SAFETY: an arena that has lent a page has not been freed. Only a page's loan uses its owner.
        let Some(arena) = self.arena.map(|it| unsafe { it.as_ref() }) else {
            return;
        };
        for page in 0..self.pages(arena.page_shift) {
            let last = arena.owners[self.first as usize + page].get();
            if last != owner && (last != NOBODY || !arena.region.zeroed) {
                clear(page << arena.page_shift);
            }
            arena.owners[self.first as usize + page].set(owner);
        }
    }

    pub(crate) fn pages(&self, page_shift: u32) -> usize {
        ((self.len as usize - 1) >> page_shift) + 1
    }
}

pub(super) struct Arena {
    link: Link<Self>,
    region: Region,
    /// The bus address of the first page.
    address: u64,
    page_shift: u32,
    pub(super) pages: usize,
    /// A free page has its bit set.
    bitmap: Box<[Cell<u64>]>,
    /// Each page's owner. While a page is lent, only its loan uses that.
    owners: Box<[Cell<Owner>]>,
    /// Only so many words of the bitmap may have a free page.
    top: Cell<usize>,
}

linked!(Arena, link);

impl Arena {
    /// `request` is for whole pages, and `offset` is the bus's.
    pub(super) fn new(
        machine: &Machine,
        request: &MemoryRequest<'_>,
        offset: i64,
        page_shift: u32,
    ) -> Result<Box<Self>, Error> {
        let pages = request.size() >> page_shift;
        let (bitmap, place) = (try_zeros(pages.div_ceil(WORD))?, try_place()?);
        let owners = try_zeros(pages)?;
        let region = allocate(&*machine.platform, request)?;
        // An untrusted host sees the pages from now on, and not only once they are lent.
        if machine.shared.is_some() {
            // SAFETY: the platform has just given us at least that many bytes.
            unsafe { region.pointer().write_bytes(0, request.size()) };
        }
        let arena = Self {
            link: Link::default(),
            address: region.start().0.wrapping_add(offset as u64),
            region,
            page_shift,
            pages,
            bitmap,
            owners,
            top: 0.into(),
        };
        arena.put_back(0, request.size());
        Ok(Box::write(place, arena))
    }

    /// Gives the memory back to the platform that it came from.
    pub(super) fn free(self, platform: &dyn Platform) {
        // SAFETY: a pool has one platform, and an arena leaves its list only when no page is lent.
        unsafe { platform.free(self.region) }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.find(0..self.pages, false).is_none()
    }

    /// Whether a block of this shape would fit if the arena were idle.
    pub(super) fn could_hold(&self, shape: Shape) -> bool {
        self.first_fit(shape, 0).is_some()
    }

    /// The first page, from `from` on, at which a block has its shape and ends within the arena.
    #[inline(never)]
    fn first_fit(&self, shape: Shape, from: usize) -> Option<usize> {
        let bytes = |pages: usize| (pages as u64) << self.page_shift;
        let first = self.address.checked_add(bytes(from))?;
        let start = shape.place(first, self.address + (bytes(self.pages) - 1))?;
        Some(((start - self.address) >> self.page_shift) as usize)
    }

    /// Single pages come from the top, so those that rings hold for good do not break up long runs.
    fn take_page(&self) -> Option<usize> {
        loop {
            let index = self.top.get().wrapping_sub(1);
            let word = self.bitmap.get(index)?;
            if let Some(bit) = word.get().checked_ilog2() {
                word.update(|word| word ^ (1 << bit));
                return Some(index * WORD + bit as usize);
            }
            self.top.set(index);
        }
    }

    /// Runs come from the bottom.
    fn take_run(&self, shape: Shape, pages: usize) -> Option<usize> {
        let mut from = 0;
        loop {
            let first = self.first_fit(shape, self.find(from..self.pages, true)?)?;
            match self.find(first..first + pages, false) {
                Some(lent) => from = lent,
                None => {
                    (first..first + pages).for_each(|page| self.flip(page));
                    return Some(first);
                }
            }
        }
    }

    /// The first of `pages` that is free, or the first that is not.
    #[inline(never)]
    fn find(&self, mut pages: Range<usize>, free: bool) -> Option<usize> {
        while !pages.is_empty() {
            let word = self.bitmap[pages.start / WORD].get();
            match (if free { word } else { !word }) >> (pages.start % WORD) {
                0 => pages.start = (pages.start + 1).next_multiple_of(WORD),
                bits => return pages.nth(bits.trailing_zeros() as usize),
            }
        }
        None
    }

    fn flip(&self, page: usize) {
        self.bitmap[page / WORD].update(|word| word ^ (1 << (page % WORD)));
    }

    /// Fills in a block for which the pages from `first` on have been taken.
    fn assign(&self, block: &mut Block, first: usize) {
        let offset = first << self.page_shift;
        block.memory = self.region.pointer().as_ptr().wrapping_add(offset);
        block.address = self.address + offset as u64;
        (block.arena, block.first) = (Some(self.into()), first as u32);
    }

    /// Frees the pages from `page` on that hold `len` bytes, which is not 0.
    #[inline]
    fn put_back(&self, mut page: usize, mut len: usize) {
        self.flip(page);
        while len > 1 << self.page_shift {
            (page, len) = (page + 1, len - (1 << self.page_shift));
            self.flip(page);
        }
        (page / WORD >= self.top.get()).then(|| self.top.set(page / WORD + 1));
    }
}

/// Arenas, from the smallest to the largest. Pages come from the first that has room, which keeps the
/// large ones whole, and the pages in use few and warm.
#[derive(Default)]
pub(super) struct Arenas {
    list: List<Arena>,
    pub(super) pages: Cell<usize>,
    pub(super) free: Cell<usize>,
}

impl Arenas {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Arena> {
        self.list.iter()
    }

    pub(super) fn insert(&self, arena: Box<Arena>) {
        self.pages.update(|pages| pages + arena.pages);
        self.free.update(|free| free + arena.pages);
        let larger = self.iter().find(|it| it.pages > arena.pages);
        // SAFETY: the box is leaked until `remove_idle` takes it off the list. `larger` is on the list.
        unsafe { self.list.insert(Box::leak(arena).into(), larger) };
    }

    /// Whether a block could have its pages if all were free. The size in `shape` is a page's.
    #[inline(never)]
    pub(super) fn could_hold(&self, block: &Block, shape: &Shape) -> bool {
        let size = block.len.into();
        size <= shape.size || (self.iter()).any(|it| it.could_hold(Shape { size, ..*shape }))
    }

    /// Takes out the largest idle arena that `may_go` accepts.
    pub(super) fn remove_idle(&self, may_go: &dyn Fn(&Arena) -> bool) -> Option<Box<Arena>> {
        let arena = self.iter().filter(|it| it.is_idle() && may_go(it)).last()?;
        self.pages.update(|pages| pages - arena.pages);
        self.free.update(|free| free - arena.pages);
        // SAFETY: it is on the list, where `insert` leaked its box. No loan holds a page of an idle arena.
        Some(unsafe { Box::from_raw(self.list.remove(arena).as_ptr()) })
    }

    /// Gives every block its pages, `pages` in all, or takes nothing. The size in `shape` is a page's.
    /// Returns whether any of them may have had another owner.
    #[inline(never)]
    pub(super) fn take(
        &self,
        blocks: &mut [Block],
        pages: usize,
        shape: &Shape,
        owner: Owner,
    ) -> Option<bool> {
        // The longest block that any one page will do for.
        let any_page = u64::from(shape.alignment == shape.size) * shape.size;
        let (mut smallest, mut is_foreign) = (self.list.first(), false);
        let mut place = |block: &mut Block| {
            if u64::from(block.len) > any_page {
                is_foreign = true;
                return self.take_run(block, shape);
            }
            loop {
                let arena = smallest?;
                if let Some(page) = arena.take_page() {
                    is_foreign |= arena.owners[page].get() != owner;
                    arena.assign(block, page);
                    return Some(());
                }
                smallest = self.list.after(arena);
            }
        };
        if let Some(failed) = blocks.iter_mut().position(|block| place(block).is_none()) {
            self.give(&blocks[..failed], 0);
            return None;
        }
        self.free.update(|free| free - pages);
        Some(is_foreign)
    }

    #[inline(never)]
    fn take_run(&self, block: &mut Block, shape: &Shape) -> Option<()> {
        let (size, pages) = (block.len.into(), block.pages(shape.size.trailing_zeros()));
        (self.iter()).find_map(|it| {
            it.take_run(Shape { size, ..*shape }, pages)
                .map(|first| it.assign(block, first))
        })
    }

    /// Frees blocks that `take` has filled in, and that were counted as `pages`.
    #[inline(never)]
    pub(super) fn give(&self, blocks: &[Block], pages: usize) {
        for block in blocks {
            // SAFETY: an arena that has lent a page is not idle, so it has not been removed.
            let arena = block.arena.map(|it| unsafe { it.as_ref() });
            arena.inspect(|arena| arena.put_back(block.first as usize, block.len as usize));
        }
        self.free.update(|free| free + pages);
    }
}
