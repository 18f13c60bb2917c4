//! Sets of byte offsets or addresses.

use std::ops::Range;

/// Sorted ranges that do not touch.
#[derive(Clone, Default)]
pub(crate) struct Ranges(Vec<Range<usize>>);

impl Ranges {
    pub(crate) fn first(&self) -> Option<Range<usize>> {
        self.0.first().cloned()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Range<usize>> {
        self.0.iter()
    }

    pub(crate) fn overlaps(&self, range: &Range<usize>) -> bool {
        !self.touching(range).is_empty()
    }

    pub(crate) fn insert(&mut self, range: Range<usize>) {
        if range.is_empty() {
            return;
        }
        let from = self.0.partition_point(|it| it.end < range.start);
        let to = self.0.partition_point(|it| it.start <= range.end);
        let merged = self.0[from..to]
            .iter()
            .fold(range, |a, b| a.start.min(b.start)..a.end.max(b.end));
        match &mut self.0[from..to] {
            [only] => *only = merged,
            _ => drop(self.0.splice(from..to, [merged])),
        }
    }

    pub(crate) fn remove(&mut self, range: &Range<usize>) {
        let touched = self.touching(range);
        let hit = &self.0[touched.clone()];
        if let (Some(first), Some(last)) = (hit.first(), hit.last()) {
            let rest = [first.start..range.start, range.end..last.end];
            self.0
                .splice(touched, rest.into_iter().filter(|it| !it.is_empty()));
        }
    }

    /// The parts of `range` that are in the set.
    pub(crate) fn inside(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let touched = self.0[self.touching(range)].iter();
        touched
            .map(|it| it.start.max(range.start)..it.end.min(range.end))
            .collect()
    }

    /// The parts of `range` that are not.
    pub(crate) fn outside(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let mut next = range.start;
        let ends = self.0[self.touching(range)]
            .iter()
            .cloned()
            .chain(std::iter::once(range.end..range.end));
        let gaps = ends.map(|it| std::mem::replace(&mut next, it.end)..it.start);
        gaps.filter(|gap| !gap.is_empty()).collect()
    }

    fn touching(&self, range: &Range<usize>) -> Range<usize> {
        let from = self.0.partition_point(|it| it.end <= range.start);
        let count = self.0[from..].partition_point(|it| it.start < range.end && !range.is_empty());
        from..from + count
    }
}

impl Extend<Range<usize>> for Ranges {
    fn extend<I: IntoIterator<Item = Range<usize>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|it| self.insert(it));
    }
}

impl FromIterator<Range<usize>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<usize>>>(ranges: I) -> Self {
        let mut all = Self::default();
        all.extend(ranges);
        all
    }
}

/// Where two slices of one length differ.
pub(crate) fn stretches(a: &[u8], b: &[u8]) -> Vec<Range<usize>> {
    const BLOCK: usize = 64;
    let mut found: Vec<Range<usize>> = Vec::new();
    let mut start = if a == b { a.len() } else { 0 };
    // Tests are built without optimisation, where iterators would cost ten times as much.
    while start < a.len() {
        let block = start..a.len().min(start + BLOCK);
        if a[block.clone()] == b[block.clone()] {
            start = block.end;
            continue;
        }
        while start < block.end && a[start] == b[start] {
            start += 1;
        }
        let mut end = start;
        while end < a.len() && a[end] != b[end] {
            end += 1;
        }
        found.push(start..end);
        start = end;
    }
    found
}
