//! One question, checked field by field.

use serde_json::Value;

use super::number;

pub(super) const PAGE: u64 = 4096;
pub(super) const LIMITS: [&str; 7] = [
    "alignment",
    "boundary",
    "lowaddr",
    "highaddr",
    "maxsize",
    "nsegments",
    "maxsegsz",
];

const MOST_TAGS: usize = 64;
const MOST_CHUNKS: usize = 65_536;
const MOST_BYTES: u64 = 256 << 20;
const MOST_SEGMENTS: u64 = 1 << 20;
const DEFAULT_FIRST_PAGE: u64 = 4 << 30;

pub(super) struct Case {
    /// From the root to the tag that is loaded.
    pub(super) tags: Vec<Limits>,
    pub(super) chunks: Vec<Chunk>,
}

pub(super) struct Limits {
    pub(super) alignment: u64,
    pub(super) boundary: u64,
    pub(super) lowaddr: u64,
    pub(super) highaddr: u64,
    pub(super) maxsize: u64,
    pub(super) nsegments: u64,
    pub(super) maxsegsz: u64,
}

pub(super) struct Chunk {
    pub(super) offset: u64,
    pub(super) len: u64,
    /// Just the pages that the bytes touch.
    pub(super) pages: Vec<u64>,
}

fn number(value: &Value, field: &str) -> Result<Option<u64>, String> {
    let parsed = match value {
        Value::Null => return Ok(None),
        // C writes "no limit" as -1.
        _ if (*value == -1 || *value == "-1") && field.ends_with("nsegments") => Some(u64::MAX),
        Value::String(text) => number::parse(text),
        // Some tools write whole numbers with a fraction.
        _ => value.as_u64().or(value
            .as_f64()
            .filter(|n| n.fract() == 0.0 && (0.0..9e15).contains(n))
            .map(|n| n as u64)),
    };
    parsed.map(Some).ok_or_else(|| {
        format!(
            "{field} is {value}, but must be a number below 2^64, like 4096, \"0x1000\" or \"4K\""
        )
    })
}

/// A misspelt limit would otherwise silently mean no limit.
fn fields<const N: usize>(
    value: &Value,
    place: &str,
    names: [&str; N],
    others: &[&str],
) -> Result<[Option<u64>; N], String> {
    let object = value
        .as_object()
        .ok_or_else(|| format!("{place} must be an object"))?;
    let known = [&names[..], others].concat();
    if let Some(unknown) = object.keys().find(|key| !known.contains(&key.as_str())) {
        return Err(format!(
            "{place} has an unknown field {unknown:?}; the fields are {}",
            known.join(", ")
        ));
    }
    let mut numbers = [None; N];
    for (slot, name) in numbers.iter_mut().zip(names) {
        *slot = number(&value[name], &format!("{place}.{name}"))?;
    }
    Ok(numbers)
}

fn list<'a>(case: &'a Value, name: &str, most: usize) -> Result<&'a [Value], String> {
    let items = case[name]
        .as_array()
        .ok_or_else(|| format!("{name} must be a list"))?;
    (items.len() <= most)
        .then_some(&items[..])
        .ok_or_else(|| format!("{name} has more than the limit of {most} items"))
}

impl Case {
    pub(super) fn read(value: &Value) -> Result<Self, String> {
        if !value.is_object() {
            return Err("a case must be an object with tags and chunks".into());
        }
        let kind = value["kind"]
            .as_str()
            .map(|kind| kind.trim().to_lowercase());
        if !(value["kind"].is_null()
            || matches!(kind.as_deref(), Some("buffer" | "mbuf" | "uio" | "bio")))
        {
            return Err(format!(
                "kind is {}, but must be buffer, mbuf, uio or bio",
                value["kind"]
            ));
        }
        let tags = list(value, "tags", MOST_TAGS)?
            .iter()
            .enumerate()
            .map(Limits::read);
        let mut case = Self {
            tags: tags.collect::<Result<_, _>>()?,
            chunks: Vec::new(),
        };
        let (mut room, mut next_page) = (MOST_BYTES, DEFAULT_FIRST_PAGE);
        for (index, chunk) in list(value, "chunks", MOST_CHUNKS)?.iter().enumerate() {
            let chunk = Chunk::read(chunk, &format!("chunks[{index}]"), room, next_page)?;
            room -= chunk.len;
            next_page += (chunk.pages.len() as u64 + 1) * PAGE;
            case.chunks.push(chunk);
        }
        let limits = case
            .tags
            .iter()
            .flat_map(|tag| [tag.maxsegsz, tag.boundary]);
        if limits
            .filter(|&limit| limit != 0)
            .any(|limit| case.len() / limit > MOST_SEGMENTS)
        {
            return Err(format!(
                "maxsegsz or boundary makes more than the limit of {MOST_SEGMENTS} segments"
            ));
        }
        Ok(case)
    }

    pub(super) fn len(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.len).sum()
    }
}

impl Limits {
    fn read((index, value): (usize, &Value)) -> Result<Self, String> {
        let [alignment, boundary, rest @ ..] =
            fields(value, &format!("tags[{index}]"), LIMITS, &[])?;
        let [lowaddr, highaddr, maxsize, nsegments, maxsegsz] =
            rest.map(|limit| limit.unwrap_or(u64::MAX));
        Ok(Self {
            alignment: alignment.unwrap_or(1),
            boundary: boundary.unwrap_or(0),
            lowaddr,
            highaddr,
            maxsize,
            nsegments,
            maxsegsz,
        })
    }
}

impl Chunk {
    fn read(value: &Value, place: &str, room: u64, default_page: u64) -> Result<Self, String> {
        let [offset, len] = fields(value, place, ["offset", "len"], &["pages"])?;
        let (offset, len) = (
            offset.unwrap_or(0),
            len.ok_or_else(|| format!("{place}.len is missing"))?,
        );
        if offset >= PAGE {
            return Err(format!(
                "{place}.offset is {offset}, but must be below {PAGE}"
            ));
        }
        if len > room {
            return Err(format!(
                "{place}.len takes the case over the limit of 256 MiB"
            ));
        }
        if !(value["pages"].is_null() || value["pages"].is_array()) {
            return Err(format!("{place}.pages must be a list"));
        }
        let needed = if len == 0 {
            0
        } else {
            (offset + len).div_ceil(PAGE)
        };
        let page = |index: u64| {
            let field = format!("{place}.pages[{index}]");
            match number(&value["pages"][index as usize], &field)? {
                None if value["pages"].is_null() => Ok(default_page + index * PAGE),
                None => Err(format!(
                    "{field} is missing: {len} bytes at offset {offset} take a list of {needed} pages"
                )),
                Some(page) if page % PAGE != 0 => Err(format!(
                    "{field} is {page:#x}, but must be a multiple of {PAGE}"
                )),
                Some(page) => Ok(page),
            }
        };
        Ok(Self {
            offset,
            len,
            pages: (0..needed).map(page).collect::<Result<_, _>>()?,
        })
    }
}
