//! From a file as it was saved to its text.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::BadInput;

const MOST_BYTES: u64 = 256 << 20;
const TOO_LONG: &str = "it is over the limit of 256 MiB";
/// How much is read at once, and how much the text grows by. Doubling could waste as much as it holds.
const BLOCK: usize = 4 << 20;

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
    let mut input = input.take(MOST_BYTES + 1);
    let (mut block, mut piece, mut text) = (Vec::new(), String::new(), String::new());
    let (mut decoder, mut after_return) = (None, false);
    loop {
        block.clear();
        let is_last = input.by_ref().take(BLOCK as u64).read_to_end(&mut block)? < BLOCK;
        ensure!(input.limit() != 0, TOO_LONG);
        let decoder = decoder.get_or_insert_with(|| unmarked_encoding(&block).new_decoder());
        piece.clear();
        piece.reserve(2 * block.len() + 16);
        let (outcome, _) =
            decoder.decode_to_string_without_replacement(&block, &mut piece, is_last);

        // A block can end between the two characters of a line ending.
        let rest = piece
            .strip_prefix('\n')
            .filter(|_| after_return)
            .unwrap_or(&piece);
        text.try_reserve_exact(rest.len())?;
        text.push_str(&rest.replace("\r\n", "\n").replace('\r', "\n"));
        after_return = piece.ends_with('\r');
        ensure!(
            outcome == DecoderResult::InputEmpty,
            "line {} is not valid {}; save the file as UTF-8",
            text.matches('\n').count() + 1,
            decoder.encoding().name()
        );
        if is_last {
            return Ok(text);
        }
    }
}

/// JSON starts with an ASCII character, so a zero beside it shows UTF-16. A mark overrides this.
fn unmarked_encoding(start: &[u8]) -> &'static Encoding {
    match start {
        [0, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    }
}
