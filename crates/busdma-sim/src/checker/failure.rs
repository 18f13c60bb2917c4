//! Why a load was refused.

use std::iter::{once, successors};

use busdma::{BounceSpace, Error, Tag, TagId};

use super::log::Account;
use crate::site::Site;

pub(crate) const NO_LOCK: &str = "a load had to wait, on a tag with no lock function";

pub(crate) struct Failure {
    site: Site,
    error: Error,
    space: Option<BounceSpace>,
    /// A note for each limit behind the error that the tag has from a parent.
    inherited: Vec<String>,
}

type Limit = (&'static str, fn(&Tag) -> u64);

const SIZE: Limit = ("size", |tag| tag.max_size() as u64);
const SEGMENTS: Limit = ("segment count", |tag| tag.max_segments() as u64);
const SEGMENT_SIZE: Limit = ("segment size", |tag| tag.max_segment_size() as u64);
const BOUNDARY: Limit = ("boundary", Tag::boundary);

impl Failure {
    pub(crate) fn new(
        site: Site,
        error: Error,
        space: Option<BounceSpace>,
        tag: &Tag,
        created_at: impl Fn(TagId) -> Option<Site>,
    ) -> Self {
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
            let ancestors = successors(tag.parent(), |it| it.parent());
            let origin = ancestors.take_while(|it| of(it) == of(tag)).last()?;
            let origin = match created_at(origin.id()) {
                Some(site) => format!("the parent tag created at {site}"),
                None => "the machine's bus".into(),
            };
            Some(format!(
                "the tag's {name} limit of {} comes from {origin}",
                of(tag)
            ))
        });
        Self {
            site,
            error,
            space,
            inherited: inherited.collect(),
        }
    }

    pub(crate) fn is_inherited(&self) -> bool {
        !self.inherited.is_empty()
    }

    pub(crate) fn account(&self) -> Account {
        let message = format!("a load failed with {}: {}", self.error.errno(), self.error);
        (message, self.inherited.clone()).into()
    }

    /// For a later finding about the map.
    pub(crate) fn notes(&self) -> Vec<String> {
        let Self {
            site,
            error,
            space,
            inherited,
        } = self;
        let failed = format!(
            "its last load, at {site}, failed with {}: {error}",
            error.errno()
        );
        let space = space.map(|space| format!("at that time {space}"));
        once(failed).chain(space).chain(inherited.clone()).collect()
    }
}
