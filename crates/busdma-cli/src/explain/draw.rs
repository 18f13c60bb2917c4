//! An answer, for a person.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use busdma::{
    Error,
    observe::{Cause, Decision},
};
use serde_json::Value;

use super::{
    case::{Case, Limits, PAGE},
    engine::Answer,
    json::Json,
};

/// Characters for one page.
const WIDTH: u64 = 32;

pub(super) fn draw(
    id: Json<'_>,
    case: &Case,
    answer: &Answer,
    out: &mut impl Write,
) -> io::Result<()> {
    match id.value() {
        Some(Value::Null) => {}
        Some(Value::String(name)) => write!(out, "{}: ", name.escape_debug())?,
        _ => write!(out, "{}: ", id.line())?,
    }
    let (mut cuts, mut bounces) = (BTreeMap::new(), BTreeMap::new());
    for decision in &answer.decisions {
        match *decision {
            Decision::Cut { offset, cause, .. } => cuts.insert(offset, cause),
            Decision::Bounce { offset, cause, .. } => bounces.insert(offset, cause),
            _ => None,
        };
    }
    if let Some(error) = answer.error {
        writeln!(
            out,
            "refused with {}: {}",
            error.errno(),
            refusal(case, error)
        )?;
        let mut reasons = BTreeMap::new();
        cuts.values()
            .for_each(|&cause| *reasons.entry(reason(case, answer, cause)).or_insert(0) += 1);
        reasons
            .iter()
            .try_for_each(|(reason, count)| writeln!(out, "  {count} cut(s): {reason}"))?;
        draw_pages(case, answer, out)?;
        return writeln!(out);
    }

    let bounced: usize = answer
        .segments
        .iter()
        .filter(|it| it.1)
        .map(|it| it.0.len)
        .sum();
    writeln!(
        out,
        "{} bytes in {} segment(s), {bounced} bytes bounced",
        case.len(),
        answer.segments.len()
    )?;
    draw_pages(case, answer, out)?;
    writeln!(out, "\n  segment  {:>18}  {:>8}", "bus address", "length")?;
    let mut offset = 0;
    for (index, &(segment, bounced)) in answer.segments.iter().enumerate() {
        if let Some(&cause) = cuts.get(&offset) {
            writeln!(out, "  {:37}  cut: {}", "", reason(case, answer, cause))?;
        }
        let cause = bounces.range(..=offset).next_back().filter(|_| bounced);
        let place = cause.map_or("in place".into(), |(_, &cause)| {
            format!("bounced: {}", reason(case, answer, cause))
        });
        writeln!(
            out,
            "  {:7}  {:>#18x}  {:>8}  {place}",
            letter(index, bounced),
            segment.addr.0,
            segment.len
        )?;
        offset += segment.len;
    }
    writeln!(out)
}

fn letter(index: usize, bounced: bool) -> char {
    char::from(if bounced { b'A' } else { b'a' } + (index % 26) as u8)
}

/// A row for each page, with the letter of the segment that each part of it goes to.
fn draw_pages(case: &Case, answer: &Answer, out: &mut impl Write) -> io::Result<()> {
    let lengths = answer.segments.iter().map(|it| it.0.len as u64);
    let ends: Vec<u64> = lengths
        .scan(0, |end, len| Some(*end + len).inspect(|sum| *end = *sum))
        .collect();
    let legend = if ends.is_empty() {
        ""
    } else {
        "  (a letter a segment; capitals are bounced)"
    };
    writeln!(out, "\n  {:>18}{legend}", "physical page")?;
    let mut offset = 0;
    for chunk in &case.chunks {
        let (mut first, mut left) = (chunk.offset, chunk.len);
        for page in &chunk.pages {
            let len = left.min(PAGE - first);
            let cell = |cell: u64| {
                let (from, to) = (cell * PAGE / WIDTH, (cell + 1) * PAGE / WIDTH);
                let index = ends.partition_point(|&end| end <= offset + from.saturating_sub(first));
                match answer.segments.get(index) {
                    _ if to <= first || from >= first + len => '.',
                    Some(&(_, bounced)) => letter(index, bounced),
                    None => '#',
                }
            };
            writeln!(
                out,
                "  {page:>#18x}  [{}]  {len} bytes",
                (0..WIDTH).map(cell).collect::<String>()
            )?;
            (offset, first, left) = (offset + len, 0, left - len);
        }
    }
    Ok(())
}

/// Names the first tag that has the tightest value of a limit. `tightness` is lower for tighter.
fn blame(case: &Case, name: &str, limit: fn(&Limits) -> u64, tightness: fn(u64) -> u64) -> String {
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
fn smallest(value: u64) -> u64 {
    value.wrapping_sub(1)
}

fn reason(case: &Case, answer: &Answer, cause: Cause) -> String {
    match cause {
        Cause::Gap => "the next bytes are not contiguous with these".into(),
        Cause::BounceEdge => "one side is bounced, and the other is not".into(),
        Cause::Alignment => blame(case, "alignment", |tag| tag.alignment, |value| !value),
        Cause::Boundary => blame(case, "boundary", |tag| tag.boundary, smallest),
        Cause::SegmentSize => blame(case, "maxsegsz", |tag| tag.maxsegsz, smallest),
        Cause::Window(id) => {
            let index = answer
                .tags
                .iter()
                .position(|&tag| tag == id)
                .expect("only the case's tags have windows");
            let Limits {
                lowaddr, highaddr, ..
            } = case.tags[index];
            format!("above lowaddr {lowaddr:#x} of tag {index}, up to highaddr {highaddr:#x}")
        }
        other => format!("{other:?}"),
    }
}

fn refusal(case: &Case, error: Error) -> String {
    match error {
        Error::TooLong { len, .. } => format!(
            "{len} bytes are over {}",
            blame(case, "maxsize", |tag| tag.maxsize, smallest)
        ),
        Error::TooManySegments { needed, .. } => {
            format!(
                "at least {needed} segments are needed, over {}",
                blame(case, "nsegments", |tag| tag.nsegments, smallest)
            )
        }
        _ => format!("no bounce space can meet the tags' limits: {error}"),
    }
}
