//! The benchmarks. docs/performance.md gives their method, and holds their figures.

mod callgrind;
mod chart;
mod copy;
mod documented;
mod figures;
mod gate;
mod growth;
mod measure;
pub(crate) mod profile;
mod program;
pub(crate) mod size;
pub(crate) mod sweep;
mod vfio;
mod workloads;

use std::{fs, path::PathBuf};

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::shell;
use figures::{C, FREEBSD, RUST};
pub(crate) use measure::Part;
use workloads::Suite;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The tables to measure [default: all but growth, copy and vfio; with --update, all]
    #[arg(conflicts_with_all = ["check", "chart"])]
    parts: Vec<Part>,
    /// Print one JSON object
    #[arg(long, group = "mode")]
    json: bool,
    /// Time nothing, and fail if a count or the code's size is over 5% above the one in docs/performance.md
    #[arg(long, group = "mode")]
    check: bool,
    /// Measure nothing, and make the chart and the README's table from docs/performance.md
    #[arg(long, group = "mode")]
    chart: bool,
    /// Write the figures into docs/performance.md, its chart and the README
    #[arg(long, group = "mode")]
    update: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    if options.check {
        for (path, text) in derived_files()? {
            let (fresh, path) = (fs::read_to_string(&path)? == text, path.display());
            ensure!(
                fresh,
                "{path} is out of date: run `cargo xtask bench --chart`"
            );
        }
        return gate::check(&fs::read_to_string(documented::performance_page())?);
    }
    if options.chart {
        return write_derived_files();
    }
    let mut parts = options.parts.clone();
    if parts.is_empty() {
        parts.extend(
            Part::value_variants()
                .iter()
                .filter(|it| options.update || !it.is_slow()),
        );
    }
    if options.json {
        let tables = parts.into_iter().map(Part::measure);
        println!("{}", figures::json(&tables.collect::<Result<Vec<_>>>()?));
        return Ok(());
    }
    for part in parts {
        let table = part.measure()?;
        println!("{}", table.text());
        if options.update {
            documented::update(&table)?;
            write_derived_files()?;
        }
    }
    Ok(())
}

pub(crate) fn print(part: Part) -> Result<()> {
    part.measure().map(|table| print!("{}", table.text()))
}

fn write_derived_files() -> Result<()> {
    let mut files = derived_files()?.into_iter();
    Ok(files.try_for_each(|(path, text)| fs::write(path, text))?)
}

/// The README and the chart, as they should be. They have each ring that was measured on FreeBSD, and
/// any other workload that we lose.
fn derived_files() -> Result<[(PathBuf, String); 2]> {
    let page = fs::read_to_string(documented::performance_page())?;
    let mut rows = Vec::new();
    for (suite, always) in [(Suite::RINGS, true), (Suite::ONE_MAP, false)] {
        for workload in suite.workloads {
            let row = documented::read(&page, workload.name)?;
            let loses = [RUST, C].iter().any(|it| row.loses_under(it.heading));
            if row.count(FREEBSD).is_some() && (always || loses) {
                rows.push((documented::description(&page, workload.name)?, row));
            }
        }
    }
    let readme = shell::root().join("README.md");
    let text = documented::summarise(&fs::read_to_string(&readme)?, &rows)?;
    Ok([(readme, text), (chart::path(), chart::draw(&rows))])
}
