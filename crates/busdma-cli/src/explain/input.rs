//! From a file as it was saved to JSON values and their lines.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde_json::{Deserializer, Value, value::RawValue};

use crate::BadInput;

const MOST_BYTES: u64 = 256 << 20;

pub(super) fn read(path: Option<&Path>) -> Result<String> {
    let hint = "give a file of cases, - for standard input, or one case with --len";
    ensure!(
        path.is_some() || !io::stdin().is_terminal(),
        BadInput(hint.into())
    );
    let path = path.filter(|path| *path != Path::new("-"));
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let mut bytes = Vec::new();
    match path {
        Some(path) => {
            File::open(path).and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes))
        }
        None => io::stdin().take(MOST_BYTES + 1).read_to_end(&mut bytes),
    }
    .with_context(|| BadInput(format!("cannot read {name}")))?;
    ensure!(
        bytes.len() as u64 <= MOST_BYTES,
        BadInput(format!("{name} is over the limit of 256 MiB"))
    );

    // JSON starts with an ASCII character, so a zero beside it shows UTF-16 that has no mark.
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text.with_context(|| {
        BadInput(format!(
            "{name} is not valid {}; save it as UTF-8",
            encoding.name()
        ))
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Each value, or each item of an array, with its line. After a syntax error it goes on at the next
/// line that opens an object.
pub(super) fn cases(text: &str) -> Vec<(usize, Result<Value, String>)> {
    let mut found = Vec::new();
    let (mut line, mut counted) = (1, 0);
    let mut add = |part: &str, value: Result<Value, serde_json::Error>| {
        let offset = part.as_ptr().addr() - text.as_ptr().addr();
        line += text[std::mem::replace(&mut counted, offset)..offset]
            .matches('\n')
            .count();
        // The parser's own position counts from the start of the value.
        let reason = |error: serde_json::Error| {
            format!(
                "not JSON: {}",
                error
                    .to_string()
                    .split(" at line ")
                    .next()
                    .unwrap_or_default()
            )
        };
        found.push((line, value.map_err(reason)));
    };
    let mut rest = text;
    loop {
        // Files that were joined carry their marks into the middle.
        rest =
            rest.trim_start_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | ','));
        let mut values = Deserializer::from_str(rest).into_iter::<&RawValue>();
        match values.next() {
            None => return found,
            Some(Ok(value)) => {
                let items = serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value]);
                items
                    .iter()
                    .for_each(|item: &&RawValue| add(item.get(), serde_json::from_str(item.get())));
                rest = &rest[values.byte_offset()..];
            }
            Some(Err(error)) => {
                add(rest, Err(error));
                rest = &rest[rest.find("\n{").unwrap_or(rest.len())..];
            }
        }
    }
}
