//! JSON that is read where it lies. A whole tree of it would take a hundred times the room of its text.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Value, value::RawValue};

/// More of a value than this is not quoted in a message.
const LONGEST_QUOTE: usize = 80;
/// A longer list or object is never made into a tree.
const LONGEST_TREE: usize = 64 << 10;

/// The text of one well-formed value, with no space around it.
#[derive(Clone, Copy)]
pub(super) struct Json<'a>(&'a str);

impl<'a> Json<'a> {
    pub(super) const NULL: Self = Self("null");

    /// The value that `text` starts with, if it has one in its first `most` bytes.
    pub(super) fn first_in(text: &'a str, most: usize) -> Option<serde_json::Result<Self>> {
        let window = &text.as_bytes()[..text.len().min(most)];
        let mut values = serde_json::Deserializer::from_slice(window).into_iter::<Nothing>();
        Some(values.next()?.map(|_| Self(&text[..values.byte_offset()])))
    }

    pub(super) fn text(self) -> &'a str {
        self.0
    }

    pub(super) fn is_null(self) -> bool {
        self.0 == "null"
    }

    /// The value, unless it is a long list or object.
    pub(super) fn value(self) -> Option<Value> {
        let fits = self.0.len() <= LONGEST_TREE || !self.0.starts_with(['[', '{']);
        fits.then(|| serde_json::from_str(self.0).ok())?
    }

    /// The value as one line of JSON.
    pub(super) fn line(self) -> String {
        // A line break can only be space between values.
        self.value()
            .map_or_else(|| self.0.replace('\n', " "), |value| value.to_string())
    }

    /// Up to `most` items, or `None` if it is no list.
    pub(super) fn items(self, most: usize) -> Option<Vec<Self>> {
        let mut items = Vec::new();
        let keep = |_, item| items.extend((items.len() < most).then_some(item));
        self.0.starts_with('[').then(|| self.walk(keep))??;
        Some(items)
    }

    /// The fields called `names`, null where they are missing, and the name of the first other one.
    /// `None` if it is no object.
    pub(super) fn fields<const N: usize>(
        self,
        names: [&str; N],
    ) -> Option<([Self; N], Option<String>)> {
        let (mut values, mut other) = ([Self::NULL; N], None);
        let keep = |name: String, value| match names.iter().position(|&it| it == name) {
            Some(index) => values[index] = value,
            None => _ = other.get_or_insert(name),
        };
        self.0.starts_with('{').then(|| self.walk(keep))??;
        Some((values, other))
    }

    fn walk(self, visit: impl FnMut(String, Self)) -> Option<()> {
        let mut reader = serde_json::Deserializer::from_str(self.0);
        reader.deserialize_any(Members(visit)).ok()
    }
}

/// The start of `text`, for a message.
pub(super) fn quote(text: &str) -> String {
    match text.char_indices().nth(LONGEST_QUOTE) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}

impl fmt::Display for Json<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quote(&self.line()))
    }
}

/// Passes on each field of an object, or each item of a list with an empty name.
struct Members<F>(F);

impl<'a, F: FnMut(String, Json<'a>)> Visitor<'a> for Members<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list or an object")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            self.0(String::new(), Json(item.get()));
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut fields: A) -> Result<(), A::Error> {
        while let Some((name, value)) = fields.next_entry::<String, &RawValue>()? {
            self.0(name, Json(value.get()));
        }
        Ok(())
    }
}

/// Checks a value and keeps none of it. Unlike serde's `IgnoredAny` it is held to the parser's limit
/// on depth, without which each line of a broken file could be read to the file's end.
struct Nothing;

impl<'a> Deserialize<'a> for Nothing {
    fn deserialize<D: Deserializer<'a>>(reader: D) -> Result<Self, D::Error> {
        reader.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'a> Visitor<'a> for Nothing {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_u64(u64),
        visit_i64(i64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'a>>(self, mut fields: A) -> Result<Self, A::Error> {
        while fields.next_entry::<Self, Self>()?.is_some() {}
        Ok(self)
    }
}
