//! The free pages of one stretch of physical memory.

use std::ops::Range;

use busdma::{PhysAddr, port::MemoryRequest};
use rangemap::RangeSet;

pub(super) struct Area {
    bounds: Range<u64>,
    free: RangeSet<u64>,
    /// Searches start here, so that they do not go over the gaps that alignment has left again and again.
    cursor: u64,
}

impl Area {
    pub(super) fn new((start, end): (u64, u64)) -> Self {
        Self {
            bounds: start..end,
            free: std::iter::once(start..end).collect(),
            cursor: start,
        }
    }

    pub(super) fn find(&self, request: &MemoryRequest<'_>, page_size: u64) -> Option<u64> {
        let after = self.free.overlapping(self.cursor..self.bounds.end);
        let mut runs = after.chain(self.free.iter());
        request.place(PhysAddr(self.bounds.start)..=PhysAddr(self.bounds.end - 1))?;
        runs.find_map(
            |&Range {
                 start: mut first,
                 end,
             }| {
                // Allocations take whole pages, so a start inside one moves on to the next.
                loop {
                    let start = request.place(PhysAddr(first)..=PhysAddr(end - 1))?.0;
                    first = start.next_multiple_of(page_size);
                    if first == start {
                        return Some(start);
                    }
                }
            },
        )
    }

    /// Like `give`, it ignores pages of another area.
    pub(super) fn take(&mut self, pages: Range<u64>) {
        if self.bounds.contains(&pages.start) {
            self.cursor = pages.end;
            self.free.remove(pages);
        }
    }

    pub(super) fn give(&mut self, pages: Range<u64>) {
        if self.bounds.contains(&pages.start) {
            self.cursor = self.cursor.min(pages.start);
            self.free.insert(pages);
        }
    }
}
