//! A known finding that is not to fail a run.

use std::{fmt, path::Path, str::FromStr};

use serde::{
    Deserialize,
    de::value::{Error, StrDeserializer},
};

use crate::{Finding, Kind};

/// `KIND[@FILE[:LINE]]`. FILE may leave out leading folders.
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
    /// Whether `finding` is of its kind and has its location.
    pub fn covers(&self, finding: &Finding) -> bool {
        let (file, line) = file_and_line(&finding.location);
        self.kind == finding.kind
            && self
                .place
                .as_deref()
                .map(file_and_line)
                .is_none_or(|(wanted, wanted_line)| {
                    let same_file =
                        file.ends_with(wanted) || (wanted.is_absolute() && wanted.ends_with(file));
                    same_file && wanted_line.is_none_or(|wanted| Some(wanted) == line)
                })
    }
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
            if name.is_none_or(|name| name.contains(':')) || place.contains('\n') {
                return Err(format!("`{place}` is not FILE or FILE:LINE"));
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
