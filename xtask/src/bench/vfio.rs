//! The NVMe driver beside Linux's, as the VFIO guest reports them.

use std::{env, process::Command};

use anyhow::{Result, ensure};

use super::figures::{Row, Table, column};
use crate::shell;

fn row(line: &str) -> Option<Row> {
    let words = line.split([' ', ',', ':']).filter(|word| !word.is_empty());
    let [
        kib,
        "KiB",
        "depth",
        depth,
        "busdma",
        ours,
        "Linux",
        linux,
        "ratio",
        ratio,
    ] = Vec::from_iter(words)[..]
    else {
        return None;
    };
    let figure = |word: &str| word.parse::<f64>().ok();
    Some(
        Row::new(&format!("read_{kib}k_depth_{depth}"))
            .with(column("busdma", ""), figure(ours)?)
            .with(column("Linux", "_linux"), figure(linux)?)
            .with(column("Ratio", "_ratio"), figure(ratio)?),
    )
}

pub(super) fn table() -> Result<Table<'static>> {
    let printed = shell::output(Command::new(env::current_exe()?).args(["system", "vfio"]))?;
    let rows: Vec<_> = printed.lines().filter_map(row).collect();
    ensure!(!rows.is_empty(), "the guest printed no rates:\n{printed}");
    Ok(Table {
        title: "Reads a second over VFIO, under emulation.",
        rows,
    })
}
