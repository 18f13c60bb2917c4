//! From a file as it was saved to its text.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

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

    decode(&bytes).with_context(|| BadInput(format!("cannot read {name}")))
}

/// The text, with each line ending as one `\n`.
pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    // JSON starts with an ASCII character, so a zero beside it shows UTF-16 that has no mark.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let damaged = |line: &str| line.contains(char::REPLACEMENT_CHARACTER);
    ensure!(
        !malformed,
        "line {} is not valid {}; save the file as UTF-8",
        text.lines().take_while(|line| !damaged(line)).count() + 1,
        encoding.name()
    );
    Ok(text)
}
