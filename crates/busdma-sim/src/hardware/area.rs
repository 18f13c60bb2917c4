//! The free pages of one stretch of physical memory.

use std::{collections::BTreeMap, ops::Range};

use busdma::{PhysAddr, port::MemoryRequest};

pub(super) struct Area {
    bounds: Range<u64>,
    /// The start of each free run, by its end.
    free: BTreeMap<u64, u64>,
    /// Searches start here, so that they do not go over the gaps that alignment has left again and again.
    cursor: u64,
}

impl Area {
    pub(super) fn new((start, end): (u64, u64)) -> Self {
        Self {
            bounds: start..end,
            free: [(end, start)].into(),
            cursor: start,
        }
    }

    pub(super) fn find(&self, request: &MemoryRequest<'_>, page_size: u64) -> Option<u64> {
        let mut runs = (self.free.range(self.cursor + 1..)).chain(self.free.range(..=self.cursor));
        request.place(PhysAddr(self.bounds.start)..=PhysAddr(self.bounds.end - 1))?;
        runs.find_map(|(&end, &(mut first))| {
            // Allocations take whole pages, so a start inside one moves on to the next.
            loop {
                let start = request.place(PhysAddr(first)..=PhysAddr(end - 1))?.0;
                first = start.next_multiple_of(page_size);
                if first == start {
                    return Some(start);
                }
            }
        })
    }

    /// Like `give`, it ignores pages of another area.
    pub(super) fn take(&mut self, pages: Range<u64>) {
        if let Some((&end, &start)) = self
            .free
            .range(pages.end..)
            .next()
            .filter(|it| *it.1 <= pages.start)
        {
            self.free.remove(&end);
            let rest = [(pages.start, start), (end, pages.end)];
            self.free
                .extend(rest.into_iter().filter(|(end, start)| start < end));
            self.cursor = pages.end;
        }
    }

    pub(super) fn give(&mut self, pages: Range<u64>) {
        if self.bounds.contains(&pages.start) {
            let start = self.free.remove(&pages.start).unwrap_or(pages.start);
            let next = self
                .free
                .range(pages.end..)
                .next()
                .filter(|it| *it.1 == pages.end);
            self.free.insert(next.map_or(pages.end, |it| *it.0), start);
            self.cursor = self.cursor.min(start);
        }
    }
}
