//! The figures as tables, for the terminal and for the pages.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};

use crate::{
    chart,
    figures::{Cost, Figures, FreeBsd, Language, find, geometric_mean},
    root,
    workloads::{self, Workload},
};

/// The rows of the README's table. It also has every other row that we lose.
const HEADLINE: [&str; 6] = ["R1", "R2", "R3", "R4", "R5", "R6"];

/// Markdown, padded to be read as it is. Each row has tabs between its cells, and the first is the head.
fn table(rows: &[String]) -> String {
    let rows = Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.split('\t'))));
    let mut lines = vec![String::from("|"); rows.len() + 1];
    for column in 0..rows[0].len() {
        let mut cells = Vec::from_iter(rows.iter().map(|row| row[column]));
        let width = cells.iter().map(|it| it.len()).fold(3, usize::max);
        let is_text = cells[1..].iter().any(|it| it.contains(char::is_alphabetic));
        let rule = "-".repeat(width - 1) + if is_text { "-" } else { ":" };
        cells.insert(1, &rule);
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line += &match is_text {
                true => format!(" {cell:<width$} |"),
                false => format!(" {cell:>width$} |"),
            };
        }
    }
    lines.join("\n") + "\n"
}

/// A cell for each language.
fn cells(cell: impl Fn(Language) -> Option<String>) -> String {
    Language::ALL
        .map(|it| cell(it).unwrap_or_default())
        .join("\t")
}

/// FreeBSD's time over ours.
fn speeds(freebsd: &FreeBsd, shown: impl Fn(&Workload) -> bool) -> String {
    let marked = |speed: f64| match speed < 1.0 {
        true => format!("**{speed:.2}**"),
        false => format!("{speed:.2}"),
    };
    let mut rows = vec!["Workload\tRust\tC".into()];
    for workload in workloads::ALL.iter().filter(|it| shown(it)) {
        let speeds = cells(|it| find(&freebsd.speeds, workload.name, it).map(marked));
        rows.push(format!("{}\t{speeds}", workload.description));
    }
    let means = cells(|it| freebsd.mean_speed(it).map(marked));
    let count = freebsd.speeds.len();
    rows.push(format!("Geometric mean of all {count}\t{means}"));
    table(&rows)
}

fn costs(figures: &Figures, freebsd: &FreeBsd) -> String {
    let count = |cost: Cost| cost.outside_copies().to_string();
    let time = |cost: Cost| Some(format!("{:.1}", cost.nanoseconds?));
    let mut rows = vec!["Name\tWorkload\tRust\tC\tFreeBSD\tRust, ns\tC, ns".into()];
    let measured = |it: &&Workload| figures.cycles.contains_key(it.name);
    for workload in workloads::ALL.iter().filter(measured) {
        let (name, description) = (workload.name, workload.description);
        let counts = cells(|it| find(&figures.cycles, name, it).map(count));
        let theirs = freebsd.cycles.get(name).copied().map(count);
        let times = cells(|it| find(&figures.cycles, name, it).and_then(time));
        let theirs = theirs.unwrap_or_default();
        rows.push(format!(
            "{name}\t{description}\t{counts}\t{theirs}\t{times}"
        ));
    }
    let mean = |language| {
        let ratios = freebsd.speeds.keys().filter_map(|name| {
            let ours = find(&figures.cycles, name, language)?;
            Some(ours.outside_copies() / freebsd.cycles.get(name)?.outside_copies())
        });
        Some(format!("{:.2}", geometric_mean(ratios)?))
    };
    rows.push(format!(
        "\tMean over FreeBSD's, where timed\t{}\t\t\t",
        cells(mean)
    ));
    table(&rows)
}

fn scaling(figures: &Figures) -> String {
    let mut rows = vec!["Name\tTwo threads' throughput over one's\tRust\tC".into()];
    let measured = |it: &&Workload| figures.scaling.contains_key(it.name);
    for workload in workloads::ALL.iter().filter(measured) {
        let ratio = |it| Some(format!("{:.2}", find(&figures.scaling, workload.name, it)?));
        let (name, description) = (workload.name, workload.description);
        rows.push(format!("{name}\t{description}\t{}", cells(ratio)));
    }
    table(&rows)
}

/// Whatever has been measured.
pub(crate) fn summary(figures: &Figures, freebsd: &FreeBsd) -> String {
    let mut parts = Vec::new();
    if !figures.cycles.is_empty() {
        parts.push("One cycle's instructions outside the copies, and its time:\n".into());
        parts.push(costs(figures, freebsd));
    }
    if !figures.scaling.is_empty() {
        parts.push(scaling(figures));
    }
    parts.extend(figures.tables.values().map(|rows| table(rows)));
    parts.join("\n")
}

/// The page, with each part put between `<!-- NAME -->` and the next `<!-- end -->`.
fn filled(page: &str, parts: &[(&str, String)]) -> Result<(PathBuf, String)> {
    let path = root().join(page);
    let mut text = fs::read_to_string(&path)?;
    for (name, part) in parts {
        let mark = format!("<!-- {name} -->\n");
        let around = text.split_once(&mark);
        let around =
            around.and_then(|(head, rest)| Some((head, &rest[rest.find("<!-- end -->")?..])));
        let (head, tail) = around.with_context(|| format!("{page} has no place for {mark}"))?;
        text = format!("{head}{mark}{part}\n{tail}");
    }
    Ok((path, text))
}

/// Each file that shows the recorded figures, as it should be.
fn files() -> Result<[(PathBuf, String); 3]> {
    let (figures, freebsd) = (Figures::read()?, FreeBsd::read()?);
    let in_readme = |it: &Workload| {
        let mut speeds = freebsd.speeds.get(it.name).into_iter().flatten();
        speeds.any(|(_, &speed)| speed < 1.0 || HEADLINE.contains(&it.name))
    };
    let recorded = |name| {
        figures
            .tables
            .get(name)
            .context("figures.json lacks a table")
    };
    let code = figures.code.context("figures.json lacks the code's size")?;
    let parts = [
        ("timed", format!("Timed on {}.\n", freebsd.timed)),
        ("machine", format!("Measured on {}.\n", figures.machine)),
        ("costs", costs(&figures, &freebsd)),
        ("scaling", scaling(&figures)),
        ("reserve", table(recorded("reserve")?)),
        ("pressure", table(recorded("pressure")?)),
        (
            "code",
            format!("busdma adds {code} bytes of code to a minimal kernel.\n"),
        ),
    ];
    Ok([
        filled("README.md", &[("speeds", speeds(&freebsd, in_readme))])?,
        filled("docs/performance.md", &parts)?,
        (root().join("docs/performance.svg"), chart::draw(&freebsd)),
    ])
}

pub(crate) fn write() -> Result<()> {
    Ok((files()?.into_iter()).try_for_each(|(path, text)| fs::write(path, text))?)
}

#[test]
fn the_pages_show_the_recorded_figures() {
    for (path, text) in files().unwrap() {
        let fresh = fs::read_to_string(&path).unwrap() == text;
        assert!(fresh, "{path:?} is stale: run `cargo xtask bench --pages`");
    }
}
