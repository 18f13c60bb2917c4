//! The free pages of one arena. Taking and giving cost the same whatever its size.

use alloc::vec::Vec;

use crate::{Error, support::heap::try_vec};

const NONE: u32 = u32::MAX;

/// Runs of free pages, merged with their neighbours and listed by the power of two of their length.
pub(super) struct FreeRuns {
    pages: Vec<Page>,
    heads: [u32; 32],
    /// A bit for each list that is not empty.
    occupied: u32,
}

#[derive(Clone, Copy, Default)]
struct Page {
    /// The length of a free run, in its first and last page. 0 in every other page.
    free_len: u32,
    /// The run's place in its list, in its first page.
    previous: u32,
    next: u32,
}

impl FreeRuns {
    pub(super) fn new(count: u32) -> Result<Self, Error> {
        let mut pages = try_vec(count as usize)?;
        pages.resize(count as usize, Page::default());
        let mut runs = Self {
            pages,
            heads: [NONE; 32],
            occupied: 0,
        };
        runs.insert(0, count);
        Ok(runs)
    }

    /// Whether some run may have `len` pages.
    #[inline]
    pub(super) fn may_have(&self, len: u32) -> bool {
        self.occupied >> len.ilog2() != 0
    }

    /// Takes `len` pages from a run in which `place`, given its start and length, finds room.
    pub(super) fn take(
        &mut self,
        len: u32,
        place: impl Fn(u32, u32) -> Option<u32>,
    ) -> Option<u32> {
        // The first run of some list nearly always does. Only a load about to fail searches them all.
        let (run, start) = (self.find(len, 1, &place)).or_else(|| self.find(len, NONE, &place))?;
        let end = run + self.remove(run);
        self.insert(run, start - run);
        self.insert(start + len, end - (start + len));
        Some(start)
    }

    pub(super) fn give(&mut self, mut start: u32, len: u32) {
        let mut end = start + len;
        if self.free_len(end) != 0 {
            end += self.remove(end);
        }
        let before = self.free_len(start.wrapping_sub(1));
        if before != 0 {
            start -= before;
            self.remove(start);
        }
        self.insert(start, end - start);
    }

    /// Tries the first `depth` runs of each list that may hold `len` pages, shortest list first.
    fn find(
        &self,
        len: u32,
        depth: u32,
        place: &impl Fn(u32, u32) -> Option<u32>,
    ) -> Option<(u32, u32)> {
        let mut lists = self.occupied & (u32::MAX << len.ilog2());
        while lists != 0 {
            let mut run = self.heads[lists.trailing_zeros() as usize];
            for _ in 0..depth {
                let Some(page) = self.pages.get(run as usize) else {
                    break;
                };
                if let Some(start) = place(run, page.free_len) {
                    return Some((run, start));
                }
                run = page.next;
            }
            lists &= lists - 1;
        }
        None
    }

    fn free_len(&self, page: u32) -> u32 {
        self.pages
            .get(page as usize)
            .map_or(0, |page| page.free_len)
    }

    fn insert(&mut self, start: u32, len: u32) {
        let Some(list) = len.checked_ilog2() else {
            return;
        };
        let next = core::mem::replace(&mut self.heads[list as usize], start);
        if let Some(next) = self.pages.get_mut(next as usize) {
            next.previous = start;
        }
        self.occupied |= 1 << list;
        self.pages[(start + len - 1) as usize].free_len = len;
        self.pages[start as usize] = Page {
            free_len: len,
            previous: NONE,
            next,
        };
    }

    /// Returns the run's length.
    fn remove(&mut self, start: u32) -> u32 {
        let run = core::mem::take(&mut self.pages[start as usize]);
        self.pages[(start + run.free_len - 1) as usize].free_len = 0;
        let list = run.free_len.ilog2();
        if let Some(next) = self.pages.get_mut(run.next as usize) {
            next.previous = run.previous;
        }
        match self.pages.get_mut(run.previous as usize) {
            Some(previous) => previous.next = run.next,
            None => self.heads[list as usize] = run.next,
        }
        if self.heads[list as usize] == NONE {
            self.occupied &= !(1 << list);
        }
        run.free_len
    }
}
