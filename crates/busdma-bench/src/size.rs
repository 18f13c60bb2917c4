//! The code that busdma adds to a minimal kernel, and its budgets.

use std::{fmt, fs, path::Path};

use anyhow::{Result, ensure};
use serde::Serialize;
use xshell::cmd;

use crate::{root, shell, target_dir};

const MOST_CODE: u64 = 30_000;
const MOST_LINES: usize = 7_000;

#[derive(Serialize)]
pub(crate) struct Size {
    /// In bytes, as `constants` is.
    pub(crate) code: u64,
    constants: u64,
    /// Those of `crates/busdma/src` that are not blank or comments.
    lines: usize,
}

impl Size {
    pub(crate) fn is_within_budget(&self) -> bool {
        self.code <= MOST_CODE && self.lines <= MOST_LINES
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "busdma adds {} bytes of code (budget {MOST_CODE}) and {} of constants, \
            from {} lines (budget {MOST_LINES}).",
            self.code, self.constants, self.lines
        )
    }
}

/// Links only what `entry` needs, and gives its bytes of code and of constants.
fn link(entry: &str) -> Result<[u64; 2]> {
    let (sh, folder) = (shell()?, target_dir().join("freestanding"));
    let ld = cmd!(
        sh,
        "ld --gc-sections --unresolved-symbols=ignore-all --entry {entry} --require-defined={entry}
        {folder}/libminimal.a -o {folder}/{entry}"
    );
    ld.quiet().run()?;
    let sections = cmd!(sh, "size -A {folder}/{entry}").read()?;
    let bytes = |names: &[&str]| -> u64 {
        let lines = sections.lines().filter_map(|line| line.split_once(' '));
        let wanted = lines.filter(|(name, _)| names.contains(name));
        wanted
            .filter_map(|(_, rest)| rest.split_whitespace().next()?.parse::<u64>().ok())
            .sum()
    };
    let code = bytes(&[".text"]);
    ensure!(code > 0, "{entry} has no code");
    Ok([code, bytes(&[".rodata", ".data.rel.ro", ".got"])])
}

fn lines_of_code(path: &Path) -> Result<usize> {
    if path.is_dir() {
        return (fs::read_dir(path)?.map(|entry| lines_of_code(&entry?.path()))).sum();
    }
    let text = fs::read_to_string(path)?;
    let lines = text.lines().map(str::trim);
    Ok((lines.filter(|it| !it.is_empty() && !it.starts_with("//"))).count())
}

pub(crate) fn measure() -> Result<Size> {
    let sh = shell()?;
    let build = cmd!(
        sh,
        "cargo rustc --quiet --package=minimal --crate-type=staticlib --profile=freestanding"
    );
    build.quiet().run()?;
    let (with, without) = (link("with_busdma")?, link("without_busdma")?);
    Ok(Size {
        code: with[0] - without[0],
        constants: with[1] - without[1],
        lines: lines_of_code(&root().join("crates/busdma/src"))?,
    })
}

pub(crate) fn print(json: bool) -> Result<()> {
    let size = measure()?;
    if json {
        println!("{}", serde_json::to_string(&size)?);
        return Ok(());
    }
    let (sh, image) = (shell()?, target_dir().join("freestanding/with_busdma"));
    let symbols = cmd!(
        sh,
        "nm --size-sort --reverse-sort --radix=d --demangle {image}"
    )
    .read()?;
    let functions = symbols.lines();
    let functions = functions.filter_map(|it| it.split_once(" t ").or(it.split_once(" T ")));
    println!("{size} The largest functions:");
    for (bytes, name) in functions.take(30) {
        println!("{:>7} {name}", bytes.trim_start_matches('0'));
    }
    Ok(())
}
