//! The figures in the pages' tables. A row is known by its first cell, and a column by its heading.

use std::{fs, path::PathBuf, process::Command, thread};

use anyhow::{Context, Result};

use super::figures::{C, Count, FREEBSD, RUST, Row, Table, grouped};
use crate::shell;

const MEASURED_ON: &str = "Measured on";

pub(super) fn performance_page() -> PathBuf {
    shell::root().join("docs/performance.md")
}

fn cells(line: &str) -> Option<Vec<&str>> {
    let inner = line.strip_prefix('|')?.strip_suffix('|')?;
    Some(inner.split('|').map(str::trim).collect())
}

/// Each line. One that is in a table comes with its cells, each beside its heading.
fn lines(page: &str) -> impl Iterator<Item = (&str, Vec<(&str, &str)>)> {
    page.lines()
        .scan(None, |headings: &mut Option<Vec<&str>>, line| {
            let cells = cells(line);
            *headings = cells.clone().map(|cells| headings.take().unwrap_or(cells));
            let headings = headings.iter().flatten().copied();
            Some((line, headings.zip(cells.into_iter().flatten()).collect()))
        })
}

fn row_cells<'a>(page: &'a str, name: &str) -> Result<Vec<(&'a str, &'a str)>> {
    let is_named = |cells: &Vec<(&str, &str)>| cells.first().is_some_and(|cell| cell.1 == name);
    let cells = lines(page).map(|line| line.1).find(is_named);
    cells.with_context(|| format!("docs/performance.md has no row {name}"))
}

/// The counts that the page gives for Rust, for C and for FreeBSD.
pub(super) fn read(page: &str, name: &str) -> Result<Row> {
    let cells = row_cells(page, name)?;
    [RUST, C, FREEBSD]
        .into_iter()
        .try_fold(Row::new(name), |row, column| {
            let cell = cells
                .iter()
                .find(|cell| cell.0 == column.heading && !cell.1.is_empty());
            let count = cell.map(|cell| count(cell.1)).transpose();
            let count =
                count.with_context(|| format!("{name} in docs/performance.md is not a count"))?;
            Ok(row.maybe(column, count))
        })
}

fn count(cell: &str) -> Result<Count> {
    let plain = cell.replace([',', '*', '(', ')'], "");
    let (total, libc) = plain.split_once(' ').unwrap_or((&plain, "0"));
    Ok(Count::recorded(total.parse()?, libc.parse()?))
}

/// What the page says that a workload is.
pub(super) fn description<'a>(page: &'a str, name: &str) -> Result<&'a str> {
    let cell = row_cells(page, name)?
        .into_iter()
        .find(|cell| cell.0 == "Workload");
    Ok(cell.with_context(|| format!("{name} is not described"))?.1)
}

fn emphasised(row: &Row, heading: &str, text: String) -> String {
    match row.loses_under(heading) {
        true => format!("**{text}**"),
        false => text,
    }
}

fn table_line(cells: impl IntoIterator<Item = String>) -> String {
    let cells = cells
        .into_iter()
        .map(|it| format!(" {it}").trim_end().to_owned() + " |");
    format!("|{}\n", cells.collect::<String>())
}

/// The README, with a table of these workloads in place of the one under its heading "Cost".
pub(super) fn summarise(readme: &str, rows: &[(&str, Row)]) -> Result<String> {
    let section = readme
        .find("\n## Cost\n")
        .context("the README has no Cost section")?;
    let start = section
        + 1
        + readme[section..]
            .find("\n|")
            .context("the README's costs have no table")?;
    let end = start
        + 1
        + readme[start..]
            .find("\n\n")
            .context("the README ends in its table")?;
    let lines = rows.iter().map(|(description, row)| {
        let counts = [RUST, C, FREEBSD].map(|column| {
            emphasised(
                row,
                column.heading,
                row.value(column).map(grouped).unwrap_or_default(),
            )
        });
        table_line([(*description).to_owned()].into_iter().chain(counts))
    });
    let headings = "| | Rust | C | FreeBSD |\n|---|--:|--:|--:|\n";
    Ok([
        &readme[..start],
        headings,
        &lines.collect::<String>(),
        &readme[end..],
    ]
    .concat())
}

/// The page, with the figures of `rows` in the cells that it has for them.
fn rewrite(page: &str, rows: &[Row]) -> String {
    let rewritten = lines(page).map(|(line, cells)| {
        let Some(row) = (cells.first()).and_then(|it| rows.iter().find(|row| row.name == it.1))
        else {
            return format!("{line}\n");
        };
        table_line(cells.iter().map(|(heading, old)| match row.under(heading) {
            Some(figure) => emphasised(row, heading, figure.text()),
            None => (*old).into(),
        }))
    });
    rewritten.collect()
}

/// The sentence that names this machine.
fn machine() -> Result<String> {
    let field = |path, key: &str| {
        let text = fs::read_to_string(path).ok()?;
        let value = text.lines().find_map(|line| line.strip_prefix(key))?;
        Some(value.trim_matches([' ', '\t', ':', '=', '"']).to_owned())
    };
    let rust = shell::output(Command::new("rustc").arg("--version"))?;
    Ok(format!(
        "{MEASURED_ON} {} CPUs ({}), with {} and Rust {}.",
        thread::available_parallelism()?,
        field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into()),
        field("/etc/os-release", "PRETTY_NAME").unwrap_or(std::env::consts::OS.into()),
        rust.split(' ').nth(1).context("rustc has no version")?,
    ))
}

/// Writes a measurement into docs/performance.md.
pub(super) fn update(table: &Table) -> Result<()> {
    let page = fs::read_to_string(performance_page())?;
    for row in &table.rows {
        row_cells(&page, &row.name)?;
    }
    let old = page.lines().find(|line| line.starts_with(MEASURED_ON));
    let old = old.context("docs/performance.md names no machine")?;
    let page = rewrite(&page, &table.rows).replace(old, &machine()?);
    Ok(fs::write(performance_page(), page)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: &str = "Text.\n\n| | Workload | Rust | C | FreeBSD |\n|---|---|---|---|---|\n\
        | A | One | 1 | | 3 |\n| B | Two | 4 | 5 | 6 |\n\n| | C |\n|---|---|\n| A | 7 |\n";

    #[test]
    fn a_row_is_rewritten_by_heading_and_reads_back() {
        let row = Row::new("A")
            .with(RUST, Count::recorded(12_045.0, 1000.0))
            .with(FREEBSD, Count::recorded(900.0, 0.0));
        let page = rewrite(PAGE, std::slice::from_ref(&row));
        assert_eq!(
            page,
            PAGE.replace("| 1 | | 3 |", "| **12,045 (1,000)** | | 900 |")
        );
        assert_eq!(read(&page, "A").unwrap(), row);
    }

    #[test]
    fn the_summary_replaces_one_table_and_marks_a_loss() {
        let readme = "| a |\n\n## Cost\n\nText.\n\n| old |\n| rows |\n\n## Next\n\n| b |\n";
        let row = read(&PAGE.replace("| 5 |", "| 1,007 (2) |"), "B").unwrap();
        let table = "| | Rust | C | FreeBSD |\n|---|--:|--:|--:|\n| Two | 4 | **1,007** | 6 |\n";
        assert_eq!(
            summarise(readme, &[(description(PAGE, "B").unwrap(), row)]).unwrap(),
            readme.replace("| old |\n| rows |\n", table)
        );
    }

    #[test]
    fn a_missing_row_or_a_bad_figure_is_an_error() {
        assert!(read(PAGE, "Z").is_err());
        assert!(read(&PAGE.replace("| 4 |", "| many |"), "B").is_err());
    }
}
