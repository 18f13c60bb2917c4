//! Why a load was refused.

use std::iter::successors;

use busdma::{BounceSpace, Error, Tag, TagId};

use crate::site::Site;

pub(crate) const NO_LOCK: &str = "a load had to wait, on a tag with no lock function";

pub(crate) struct Failure {
    pub(crate) site: Site,
    pub(crate) error: Error,
    pub(crate) space: Option<BounceSpace>,
    /// What [`inherited_limits`] says of it.
    pub(crate) inherited: Vec<String>,
}

type Limit = (&'static str, fn(&Tag) -> u64);

const SIZE: Limit = ("size", |tag| tag.max_size() as u64);
const SEGMENTS: Limit = ("segment count", |tag| tag.max_segments() as u64);
const SEGMENT_SIZE: Limit = ("segment size", |tag| tag.max_segment_size() as u64);
const BOUNDARY: Limit = ("boundary", Tag::boundary);

/// A note for each limit behind `error` that the tag has from a parent.
pub(crate) fn inherited_limits(
    error: Error,
    tag: &Tag,
    created_at: impl Fn(TagId) -> Option<Site>,
) -> Vec<String> {
    // A long chain has too many segments by itself. A limit of a page or more is behind the error only
    // if it could cut one run into too many.
    let (size, page) = (tag.max_size() as u64, tag.bus().page_size() as u64);
    let cuts = |(_, of): &Limit| {
        let limit = of(tag);
        (1..size).contains(&limit)
            && (limit < page || size.div_ceil(limit) >= tag.max_segments() as u64)
    };
    let limits = match error {
        Error::TooLong { .. } => vec![SIZE],
        Error::TooManySegments { .. } => [SEGMENT_SIZE, BOUNDARY]
            .into_iter()
            .filter(cuts)
            .chain([SEGMENTS])
            .collect(),
        _ => Vec::new(),
    };
    let inherited = limits.into_iter().filter_map(|(name, of)| {
        let (limit, ancestors) = (of(tag), successors(tag.parent(), |it| it.parent()));
        let origin = ancestors.take_while(|it| of(it) == limit).last()?;
        let origin = match created_at(origin.id()) {
            Some(site) => format!("the parent tag created at {site}"),
            None => "the machine's bus".into(),
        };
        Some(format!(
            "the tag's {name} limit of {limit} comes from {origin}"
        ))
    });
    inherited.collect()
}

impl Failure {
    /// For a later finding about the map.
    pub(crate) fn notes(&self) -> Vec<String> {
        let (site, error, errno) = (self.site, self.error, self.error.errno());
        let mut notes = vec![format!(
            "its last load, at {site}, failed with {errno}: {error}"
        )];
        notes.extend(self.space.map(|space| format!("at that time {space}")));
        [notes, self.inherited.clone()].concat()
    }
}
