//! From a file as it was saved to its text.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};

use crate::BadInput;

const MOST_BYTES: u64 = 256 << 20;
const TOO_LONG: &str = "it is over the limit of 256 MiB";

pub(super) fn read(path: Option<&Path>) -> Result<String> {
    let hint = "give a file of cases, - for standard input, or one case with --len";
    ensure!(
        path.is_some() || !io::stdin().is_terminal(),
        BadInput(hint.into())
    );
    let path = path.filter(|path| *path != Path::new("-"));
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    path.map_or_else(|| decode(io::stdin()), read_file)
        .with_context(|| BadInput(format!("cannot read {name}")))
}

fn read_file(path: &Path) -> Result<String> {
    let file = File::open(path)?;
    ensure!(file.metadata()?.len() <= MOST_BYTES, TOO_LONG);
    decode(file)
}

/// The text, with each line ending as one `\n`.
fn decode(input: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    input.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MOST_BYTES, TOO_LONG);
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    // JSON has no zero bytes, but unmarked UTF-16 is full of them, and is valid UTF-8 too.
    ensure!(
        !malformed && !text.contains('\0'),
        "it is neither UTF-8 text nor UTF-16 with a byte-order mark; save it as UTF-8"
    );
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
