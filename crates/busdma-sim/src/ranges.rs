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
        if let (Some(first), Some(last)) = (
            self.0[touched.clone()].first(),
            self.0[touched.clone()].last(),
        ) {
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

/// Where two slices of one length differ.
pub(crate) fn stretches(a: &[u8], b: &[u8]) -> Vec<Range<usize>> {
    let mut found: Vec<Range<usize>> = Vec::new();
    if a != b {
        const STRIDE: usize = 64;
        let blocks = (0..a.len())
            .step_by(STRIDE)
            .map(|at| at..a.len().min(at + STRIDE));
        let differing = blocks.filter(|block| a[block.clone()] != b[block.clone()]);
        for offset in differing.flatten().filter(|&offset| a[offset] != b[offset]) {
            match found.last_mut() {
                Some(last) if last.end == offset => last.end += 1,
                _ => found.push(offset..offset + 1),
            }
        }
    }
    found
}
