//! One question, checked field by field.

use serde_json::Value;

use super::{
    json::{Json, quote},
    number,
};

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

fn number(json: Json<'_>, field: &str) -> Result<Option<u64>, String> {
    let parsed = match &json.value().unwrap_or(Value::Bool(false)) {
        Value::Null => return Ok(None),
        // C writes "no limit" as -1.
        value if (*value == -1 || *value == "-1") && field.ends_with("nsegments") => Some(u64::MAX),
        Value::String(text) => number::parse(text),
        // Some tools write whole numbers with a fraction.
        value => value.as_u64().or(value
            .as_f64()
            .filter(|n| n.fract() == 0.0 && (0.0..9e15).contains(n))
            .map(|n| n as u64)),
    };
    parsed.map(Some).ok_or_else(|| {
        format!(
            "{field} is {json}, but must be a number below 2^64, like 4096, \"0x1000\" or \"4K\""
        )
    })
}

/// A misspelt limit would otherwise silently mean no limit.
fn fields<'a, const N: usize>(
    json: Json<'a>,
    place: &str,
    names: [&str; N],
) -> Result<[Json<'a>; N], String> {
    match json.fields(names) {
        None => Err(format!("{place} must be an object")),
        Some((_, Some(unknown))) => Err(format!(
            "{place} has an unknown field {:?}; the fields are {}",
            quote(&unknown),
            names.join(", ")
        )),
        Some((values, None)) => Ok(values),
    }
}

fn list<'a>(json: Json<'a>, name: &str, most: usize) -> Result<Vec<Json<'a>>, String> {
    let items = json
        .items(most + 1)
        .ok_or_else(|| format!("{name} must be a list"))?;
    (items.len() <= most)
        .then_some(items)
        .ok_or_else(|| format!("{name} has more than the limit of {most} items"))
}

impl Case {
    pub(super) fn read(json: Json<'_>) -> Result<Self, String> {
        let ([kind, tags, chunks], _) = json
            .fields(["kind", "tags", "chunks"])
            .ok_or("a case must be an object with tags and chunks")?;
        let name = kind
            .value()
            .and_then(|kind| Some(kind.as_str()?.trim().to_lowercase()));
        if !(kind.is_null() || matches!(name.as_deref(), Some("buffer" | "mbuf" | "uio" | "bio"))) {
            return Err(format!(
                "kind is {kind}, but must be buffer, mbuf, uio or bio"
            ));
        }
        let tags = list(tags, "tags", MOST_TAGS)?
            .into_iter()
            .enumerate()
            .map(Limits::read);
        let mut case = Self {
            tags: tags.collect::<Result<_, _>>()?,
            chunks: Vec::new(),
        };
        let (mut room, mut next_page) = (MOST_BYTES, DEFAULT_FIRST_PAGE);
        for (index, chunk) in list(chunks, "chunks", MOST_CHUNKS)?.into_iter().enumerate() {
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
    fn read((index, json): (usize, Json<'_>)) -> Result<Self, String> {
        let place = format!("tags[{index}]");
        let (values, mut numbers) = (fields(json, &place, LIMITS)?, [None; LIMITS.len()]);
        for ((slot, value), name) in numbers.iter_mut().zip(values).zip(LIMITS) {
            *slot = number(value, &format!("{place}.{name}"))?;
        }
        let [alignment, boundary, rest @ ..] = numbers;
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
    fn read(json: Json<'_>, place: &str, room: u64, default_page: u64) -> Result<Self, String> {
        let [offset, len, pages] = fields(json, place, ["offset", "len", "pages"])?;
        let offset = number(offset, &format!("{place}.offset"))?.unwrap_or(0);
        let len = number(len, &format!("{place}.len"))?;
        let len = len.ok_or_else(|| format!("{place}.len is missing"))?;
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
        let needed = if len == 0 {
            0
        } else {
            (offset + len).div_ceil(PAGE)
        };
        let listed = pages.items(needed as usize);
        if listed.is_none() && !pages.is_null() {
            return Err(format!("{place}.pages must be a list"));
        }
        let page = |index: u64| {
            let Some(listed) = &listed else {
                return Ok(default_page + index * PAGE);
            };
            let field = format!("{place}.pages[{index}]");
            match number(*listed.get(index as usize).unwrap_or(&Json::NULL), &field)? {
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
