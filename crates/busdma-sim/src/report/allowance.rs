//! A known finding that is not to fail a run.

use std::{fmt, path::Path, str::FromStr};

use serde::{
    Deserialize,
    de::value::{Error, StrDeserializer},
};

use crate::finding::Kind;

/// `KIND[@FILE[:LINE]]` or `KIND@FUNCTION`. FILE may leave out leading folders, and FUNCTION leading modules.
#[derive(Clone, Debug)]
pub struct Allowance {
    kind: Kind,
    place: Option<String>,
}

fn file_and_line(place: &str) -> (&Path, Option<u64>) {
    let split = place
        .rsplit_once(':')
        .and_then(|(file, line)| Some((file, Some(line.parse().ok()?))));
    let (file, line) = split.unwrap_or((place, None));
    (Path::new(file.trim_start_matches("./")), line)
}

impl Allowance {
    /// `functions` are the one that holds `location`, and its callers.
    pub(crate) fn covers(&self, kind: Kind, location: &str, functions: &[String]) -> bool {
        let (file, line) = file_and_line(location);
        let is_there = |place: &str| {
            let (wanted, wanted_line) = file_and_line(place);
            let same_file =
                file.ends_with(wanted) || (wanted.is_absolute() && wanted.ends_with(file));
            (same_file && wanted_line.is_none_or(|wanted| Some(wanted) == line))
                || functions.iter().any(|it| is_named(it, place))
        };
        self.kind == kind && self.place.as_deref().is_none_or(is_there)
    }
}

/// A compiler adds to a name for its closures, its C++ parameters, and its copies such as `send.part.0`.
fn is_named(function: &str, name: &str) -> bool {
    let plain = function.split(['(', '.']).next().unwrap_or(function);
    // The debugging information may have a function without its modules, too.
    let ours = plain.trim_end_matches("::{{closure}}").rsplit("::");
    ours.zip(name.rsplit("::")).all(|(a, b)| a == b)
}

impl FromStr for Allowance {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, place) = text
            .split_once('@')
            .map_or((text, None), |(kind, place)| (kind, Some(place)));
        let kind = Kind::deserialize(StrDeserializer::<Error>::new(kind));
        let kind = kind.map_err(|error| error.to_string().replace("variant", "kind"))?;
        if let Some(place) = place {
            let name = file_and_line(place)
                .0
                .file_name()
                .map(|name| name.to_string_lossy());
            if name.is_none_or(|name| name.replace("::", "").contains(':')) || place.contains('\n')
            {
                return Err(format!("`{place}` is not FILE, FILE:LINE or FUNCTION"));
            }
        }
        Ok(Self {
            kind,
            place: place.map(String::from),
        })
    }
}

impl fmt::Display for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.kind)?;
        self.place
            .iter()
            .try_for_each(|place| write!(f, "@{place}"))
    }
}
