//! `busdma explain`: the segments that a buffer gets under a tag, and why.

mod case;
mod draw;
mod engine;
mod input;
mod json;
mod number;
mod reason;
mod split;

use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use serde_json::{Map, Value, json};

use self::{case::Case, engine::Answer, json::Json, split::Cases};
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

fn answer(json: Json<'_>) -> Result<(Case, Answer), String> {
    let case = Case::read(json)?;
    engine::load(&case).map(|answer| (case, answer))
}

/// It writes as it goes, because an answer can have a million segments.
fn write_json(id: Json<'_>, answer: &Answer, out: &mut impl Write) -> io::Result<()> {
    let error = json!(answer.error.map(|error| error.errno().to_string()));
    write!(out, r#"{{"id":{},"error":{error},"segments":["#, id.line())?;
    for (index, (segment, bounced)) in answer.segments.iter().enumerate() {
        let (comma, addr, len) = (
            if index == 0 { "" } else { "," },
            segment.addr.0,
            segment.len,
        );
        write!(
            out,
            r#"{comma}{{"addr":{addr},"len":{len},"bounced":{bounced}}}"#
        )?;
    }
    writeln!(out, "]}}")
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let flags = options.flags.to_case().map(|case| case.to_string());
    let from_flags = flags.is_some();
    let text = flags.map_or_else(|| input::read(options.file.as_deref()), Ok)?;
    let (mut status, out) = (ExitCode::SUCCESS, &mut BufWriter::new(out));
    let mut cases = Cases::new(&text).peekable();
    if cases.peek().is_none() {
        remark("busdma: the input has no cases");
    }
    for (line, case) in cases {
        let id = case.as_ref().ok().and_then(|case| case.fields(["id"]));
        let id = id.map_or(Json::NULL, |([id], _)| id);
        match case.and_then(answer) {
            Ok((_, answer)) if options.json => write_json(id, &answer, out)?,
            Ok((case, answer)) => draw::draw(id, &case, &answer, out)?,
            Err(message) if from_flags => return Err(BadInput(message).into()),
            Err(message) => {
                status = ExitCode::from(2);
                remark(format_args!("busdma: line {line}: {message}"));
                if options.json {
                    let (id, message) = (id.line(), json!(message));
                    writeln!(
                        out,
                        r#"{{"id":{id},"error":"bad input","line":{line},"message":{message},"segments":[]}}"#
                    )?;
                }
            }
        }
        out.flush()?;
    }
    Ok(status)
}
