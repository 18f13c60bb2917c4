//! Why a load was cut or bounced where it was, read from its segments and its case.

use busdma::Segment;

use super::case::{Case, Limits, PAGE};

pub(super) struct Reasons<'a> {
    case: &'a Case,
    /// Each part of a page: its offset in the load, and its first and last physical address.
    parts: Vec<(u64, u64, u64)>,
}

impl<'a> Reasons<'a> {
    pub(super) fn new(case: &'a Case) -> Self {
        let (mut parts, mut offset) = (Vec::new(), 0);
        for chunk in &case.chunks {
            let (mut skip, mut left) = (chunk.offset, chunk.len);
            for page in &chunk.pages {
                let len = left.min(PAGE - skip);
                parts.extend((len != 0).then(|| (offset, page + skip, page + skip + (len - 1))));
                (offset, skip, left) = (offset + len, 0, left - len);
            }
        }
        Self { case, parts }
    }

    /// Why the segment at `offset` in the load is bounced.
    pub(super) fn bounce(&self, offset: u64) -> String {
        let (_, first, last) = self.parts[self.parts.partition_point(|it| it.0 <= offset) - 1];
        let excludes = |tag: &Limits| {
            tag.lowaddr < tag.highaddr && last > tag.lowaddr && first <= tag.highaddr
        };
        match self.case.tags.iter().enumerate().find(|it| excludes(it.1)) {
            Some((
                index,
                Limits {
                    lowaddr, highaddr, ..
                },
            )) => {
                format!("above lowaddr {lowaddr:#x} of tag {index}, up to highaddr {highaddr:#x}")
            }
            None => blame(self.case, "alignment", |tag| tag.alignment, |value| !value),
        }
    }

    /// Why two neighbours are not one segment. Each comes with whether it is bounced.
    pub(super) fn cut(
        &self,
        (before, was_bounced): (Segment, bool),
        (after, is_bounced): (Segment, bool),
    ) -> String {
        let (tags, end) = (&self.case.tags, before.addr.offset(before.len));
        let is_too_long = |tag: &Limits| (before.len + after.len) as u64 > tag.maxsegsz;
        if was_bounced != is_bounced {
            "one side is bounced, and the other is not".into()
        } else if !is_bounced && end != after.addr {
            "the next bytes are not contiguous with these".into()
        } else if tags
            .iter()
            .any(|tag| tag.boundary != 0 && end.0 % tag.boundary == 0)
        {
            blame(self.case, "boundary", |tag| tag.boundary, smallest)
        } else if !is_bounced || tags.iter().any(is_too_long) {
            blame(self.case, "maxsegsz", |tag| tag.maxsegsz, smallest)
        } else {
            "pieces are bounced apart, so that any free pages will do".into()
        }
    }
}

/// Names the first tag that has the tightest value of a limit. `tightness` is lower for tighter.
pub(super) fn blame(
    case: &Case,
    name: &str,
    limit: fn(&Limits) -> u64,
    tightness: fn(u64) -> u64,
) -> String {
    let tightest = case
        .tags
        .iter()
        .map(limit)
        .enumerate()
        .min_by_key(|&(_, value)| tightness(value));
    tightest.map_or(name.into(), |(index, value)| {
        format!("{name} {value} of tag {index}")
    })
}

/// 0 sets no limit.
pub(super) fn smallest(value: u64) -> u64 {
    value.wrapping_sub(1)
}
