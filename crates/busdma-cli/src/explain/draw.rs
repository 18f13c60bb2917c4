//! An answer, for a person.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use busdma::Error;
use serde_json::Value;

use super::{
    case::{Case, PAGE},
    engine::Answer,
    json::Json,
    reason::{Reasons, blame, smallest},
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
    let why = Reasons::new(case);
    if let Some(error) = answer.error {
        writeln!(
            out,
            "refused with {}: {}",
            error.errno(),
            refusal(case, error, answer)
        )?;
        let mut reasons = BTreeMap::new();
        for pair in answer.unlimited.windows(2) {
            *reasons.entry(why.cut(pair[0], pair[1])).or_insert(0) += 1;
        }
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
        if let Some(previous) = index.checked_sub(1) {
            let reason = why.cut(answer.segments[previous], (segment, bounced));
            writeln!(out, "  {:37}  cut: {reason}", "")?;
        }
        let place = match bounced {
            true => format!("bounced: {}", why.bounce(offset)),
            false => "in place".into(),
        };
        writeln!(
            out,
            "  {:7}  {:>#18x}  {:>8}  {place}",
            letter(index, bounced),
            segment.addr.0,
            segment.len
        )?;
        offset += segment.len as u64;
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

fn refusal(case: &Case, error: Error, answer: &Answer) -> String {
    match error {
        Error::TooLong { len, .. } => format!(
            "{len} bytes are over {}",
            blame(case, "maxsize", |tag| tag.maxsize, smallest)
        ),
        Error::TooManySegments { needed, .. } => {
            // In place the segments are as few as can be, so their number is exact.
            let is_exact = answer.unlimited.iter().all(|it| !it.1);
            let needed = needed.max(if is_exact { answer.unlimited.len() } else { 0 });
            format!(
                "at least {needed} segments are needed, over {}",
                blame(case, "nsegments", |tag| tag.nsegments, smallest)
            )
        }
        _ => format!("no bounce space can meet the tags' limits: {error}"),
    }
}
