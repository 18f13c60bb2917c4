//! `busdma explain`: the segments that a buffer gets under a tag, and why.

mod case;
mod draw;
mod engine;
mod input;
mod number;
mod split;

use std::{io::Write, path::PathBuf, process::ExitCode};

use anyhow::Result;
use serde_json::{Map, Value, json};

use self::{case::Case, engine::Answer, split::Cases};
use crate::{BadInput, remark};

/// Say which segments a buffer gets under a tag, and why
///
/// Give one case as flags, or cases as JSON in a file. Numbers may be written like 4096, 0x1000, 64K
/// or BUS_SPACE_MAXADDR_32BIT. A limit that is left out is unrestricted.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  busdma explain --len 10000 --offset 100 --pages 0x10000000,8G,0x10001000 --lowaddr BUS_SPACE_MAXADDR_32BIT\n  busdma explain cases.jsonl --json"
)]
pub(crate) struct Options {
    /// A file of cases, or - for standard input [default: -]
    #[arg(conflicts_with = "Flags")]
    file: Option<PathBuf>,
    /// Print one JSON answer a line
    #[arg(long)]
    json: bool,
    #[command(flatten, next_help_heading = "One case")]
    flags: Flags,
}

#[derive(clap::Args)]
#[group(requires = "len")]
struct Flags {
    /// The buffer's length
    #[arg(long, value_name = "N")]
    len: Option<String>,
    /// Its offset in its first page
    #[arg(long, value_name = "N")]
    offset: Option<String>,
    /// The physical addresses of its 4 KiB pages [default: contiguous from 4G]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    pages: Option<Vec<String>>,
    /// Each segment starts at a multiple of this
    #[arg(long, value_name = "N")]
    alignment: Option<String>,
    /// No segment crosses a multiple of this
    #[arg(long, value_name = "N")]
    boundary: Option<String>,
    /// The device cannot reach addresses above this
    #[arg(long, value_name = "N")]
    lowaddr: Option<String>,
    /// ... up to and including this
    #[arg(long, value_name = "N")]
    highaddr: Option<String>,
    /// The most bytes in a load
    #[arg(long, value_name = "N")]
    maxsize: Option<String>,
    /// The most segments in a load
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    nsegments: Option<String>,
    /// The most bytes in a segment
    #[arg(long, value_name = "N")]
    maxsegsz: Option<String>,
}

impl Flags {
    /// The case as it would stand in a file, so that one reader checks both.
    fn to_case(&self) -> Option<Value> {
        let Self {
            len,
            offset,
            pages,
            alignment,
            boundary,
            lowaddr,
            highaddr,
            maxsize,
            nsegments,
            maxsegsz,
        } = self;
        let limits = [
            alignment, boundary, lowaddr, highaddr, maxsize, nsegments, maxsegsz,
        ];
        let tag: Map<_, _> = case::LIMITS
            .iter()
            .zip(limits)
            .map(|(name, value)| (name.to_string(), json!(value)))
            .collect();
        Some(
            json!({ "tags": [tag], "chunks": [{ "len": len.as_ref()?, "offset": offset, "pages": pages }] }),
        )
    }
}

fn answer(value: &Value) -> Result<(Case, Answer), String> {
    let case = Case::read(value)?;
    engine::load(&case).map(|answer| (case, answer))
}

fn print(
    id: &Value,
    (case, answer): &(Case, Answer),
    as_json: bool,
    out: &mut impl Write,
) -> Result<()> {
    if !as_json {
        return Ok(draw::draw(id, case, answer, out)?);
    }
    let segments = answer
        .segments
        .iter()
        .map(|(it, bounced)| json!({ "addr": it.addr.0, "len": it.len, "bounced": bounced }));
    let error = answer.error.map(|error| error.errno().to_string());
    Ok(writeln!(
        out,
        "{}",
        json!({ "id": id, "error": error, "segments": segments.collect::<Vec<_>>() })
    )?)
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    if let Some(value) = options.flags.to_case() {
        print(
            &Value::Null,
            &answer(&value).map_err(BadInput)?,
            options.json,
            out,
        )?;
        return Ok(ExitCode::SUCCESS);
    }
    let text = input::read(options.file.as_deref())?;
    let mut status = ExitCode::SUCCESS;
    let mut cases = Cases::new(&text).peekable();
    if cases.peek().is_none() {
        remark("busdma: the input has no cases");
    }
    for (line, value) in cases {
        let id = value.as_ref().map_or(Value::Null, |value| {
            value.get("id").cloned().unwrap_or_default()
        });
        match value.and_then(|value| answer(&value)) {
            Ok(answered) => print(&id, &answered, options.json, out)?,
            Err(message) => {
                status = ExitCode::from(2);
                remark(format_args!("busdma: line {line}: {message}"));
                if options.json {
                    writeln!(
                        out,
                        "{}",
                        json!({ "id": id, "error": "bad input", "line": line, "message": message, "segments": [] })
                    )?;
                }
            }
        }
    }
    Ok(status)
}
