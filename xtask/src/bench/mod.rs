//! The benchmarks. docs/performance.md gives their method, and holds their figures.

mod chart;
pub(crate) mod copy;
mod documented;
pub(crate) mod growth;
mod program;
mod table;

use std::fs;

use anyhow::{Result, ensure};

use program::Program;

#[derive(clap::Args)]
#[group(multiple = false)]
pub(crate) struct Options {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Only count instructions, and fail if a count is over 5% above the one in docs/performance.md
    #[arg(long)]
    check: bool,
    /// Measure nothing, and draw the chart from the table in docs/performance.md
    #[arg(long)]
    chart: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    if options.check {
        return check();
    }
    if options.chart {
        return Ok(fs::write(chart::path(), chart::draw(&documented::rows()?))?);
    }
    let rows = table::measure()?;
    match options.json {
        true => println!("{}", table::json(&rows)),
        false => print!("{}", table::text(&rows)),
    }
    Ok(())
}

fn check() -> Result<()> {
    let (rows, rust, c) = (documented::rows()?, Program::rust("lto")?, Program::c()?);
    for row in &rows {
        let name = row.name.as_str();
        for (language, program, documented) in [("Rust", &rust, row.lto), ("C", &c, row.c)] {
            let Some(documented) = documented else {
                continue;
            };
            let measured = program.instructions(&[name])?;
            println!("{name} in {language}: {measured} instructions, {documented} documented");
            ensure!(
                measured <= documented * 1.05,
                "{name} has risen by more than 5%"
            );
        }
    }
    ensure!(
        fs::read_to_string(chart::path())? == chart::draw(&rows),
        "the chart is out of date: run `cargo xtask bench --chart`"
    );
    Ok(())
}
