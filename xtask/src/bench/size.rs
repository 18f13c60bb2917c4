//! The code that busdma adds to a minimal kernel.

use std::{cmp::Reverse, path::Path, process::Command};

use anyhow::{Result, ensure};

use super::figures::{RUST, Row, column, grouped};
use crate::shell;

/// The name of its row.
pub(super) const CODE: &str = "code";

/// In bytes.
pub(super) struct Size {
    pub(super) code: f64,
    constants: f64,
    functions: Vec<(u64, String)>,
}

impl Size {
    pub(super) fn row(&self) -> Row {
        let row = Row::new(CODE).with(RUST, self.code);
        row.with(column("Constants", "_constants"), self.constants)
    }
}

/// Links only what `entry` needs.
fn link(entry: &str, folder: &Path) -> Result<Size> {
    let image = folder.join(entry);
    shell::run(
        Command::new("ld")
            .args([
                "--gc-sections",
                "--unresolved-symbols=ignore-all",
                "--entry",
                entry,
            ])
            .arg(format!("--require-defined={entry}"))
            .arg(shell::target_dir().join("freestanding/libminimal.a"))
            .arg("-o")
            .arg(&image),
    )?;
    let sections = shell::output(Command::new("size").arg("-A").arg(&image))?;
    let bytes = |names: &[&str]| -> f64 {
        let lines = sections.lines().filter_map(|line| line.split_once(' '));
        let wanted = lines.filter(|(name, _)| names.contains(name));
        wanted
            .filter_map(|(_, rest)| rest.split_whitespace().next()?.parse::<f64>().ok())
            .sum()
    };
    let symbols = shell::output(
        Command::new("nm")
            .args(["--size-sort", "--radix=d", "--demangle"])
            .arg(&image),
    )?;
    let function = |line: &str| {
        let (size, name) = line.split_once(" t ").or_else(|| line.split_once(" T "))?;
        Some((size.parse().ok()?, name.to_owned()))
    };
    ensure!(bytes(&[".text"]) > 0.0, "{entry} has no code");
    Ok(Size {
        code: bytes(&[".text"]),
        constants: bytes(&[".rodata", ".data.rel.ro", ".got"]),
        functions: symbols.lines().filter_map(function).collect(),
    })
}

pub(super) fn measure() -> Result<Size> {
    let build = [
        "--package=minimal",
        "--crate-type=staticlib",
        "--profile=freestanding",
    ];
    shell::run(shell::cargo().args(["rustc", "--quiet"]).args(build))?;
    let folder = tempfile::tempdir()?;
    let (with, without) = (
        link("with_busdma", folder.path())?,
        link("without_busdma", folder.path())?,
    );
    Ok(Size {
        code: with.code - without.code,
        constants: with.constants - without.constants,
        ..with
    })
}

pub(crate) fn run() -> Result<()> {
    let Size {
        code,
        constants,
        mut functions,
    } = measure()?;
    let [code, constants] = [code, constants].map(grouped);
    println!(
        "busdma adds {code} bytes of code, and {constants} of constants. The largest functions:"
    );
    functions.sort_by_key(|function| Reverse(function.0));
    for (bytes, name) in functions.iter().take(25) {
        println!("{bytes:7} {name}");
    }
    Ok(())
}
