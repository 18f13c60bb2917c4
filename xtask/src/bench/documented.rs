//! The instruction counts that docs/performance.md states.

use std::fs;

use anyhow::{Context, Result, bail};

use super::table::{COUNTED, Row};
use crate::shell;

pub(super) fn rows() -> Result<Vec<Row>> {
    let page = fs::read_to_string(shell::root().join("docs/performance.md"))?;
    let row = |name| read(&page, name).with_context(|| format!("{name} in docs/performance.md"));
    COUNTED.into_iter().map(row).collect()
}

fn read(page: &str, name: &str) -> Result<Row> {
    let start = format!("| {name} |");
    let line = page.lines().find_map(|line| line.strip_prefix(&start));
    let figures = line.context("no row")?.split_terminator('|').skip(1);
    let figure = |cell: &str| match cell.trim() {
        "" => Ok(None),
        number => number.replace(',', "").parse().map(Some),
    };
    let figures: Vec<_> = figures.map(figure).collect::<Result<_, _>>()?;
    let [lto @ Some(_), no_lto, barriers, c, peer, freebsd] = figures[..] else {
        bail!("the row needs six cells of figures, the first of them filled")
    };
    Ok(Row {
        name: name.into(),
        lto,
        no_lto,
        barriers,
        c,
        peer,
        freebsd,
    })
}
