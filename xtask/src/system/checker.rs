//! `busdma check`, on the tutorial's code and on the project's drivers.

use std::{
    fs,
    process::{Command, Stdio},
};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::c;
use crate::{debian, shell};

const BOTH_FLAGS: &[&str] = &["--strict", "--watch-cpu"];

pub(super) fn run(install: bool) -> Result<()> {
    debian::require(&[("valgrind", "valgrind")], install)?;
    shell::build_command()?;

    let tutorial = check(&[], &cargo_test("sim", "tutorial::"))?;
    ensure!(
        tutorial["expected"] == 7,
        "the tutorial's bug was not found on each machine: {tutorial}"
    );

    let folder = tempfile::tempdir()?;
    let (busdma, copy) = (busdma(), folder.path().join("copy").display().to_string());
    check(BOTH_FLAGS, &[&busdma, "copy", "Cargo.lock", &copy])?;

    let e1000 = c::build_example(folder.path(), install)?.join("e1000");
    let e1000 = e1000.display().to_string();
    let verdict = check(BOTH_FLAGS, &[&e1000, "-n", "5", "e1000"])?;
    let syncs = &verdict["coverage"]["syncs"];
    let calls = fs::read_to_string(shell::root().join("examples/e1000/if_em.c"))?
        .matches("bus_dmamap_sync(")
        .count();
    let missed = syncs["not_run"].as_array().map_or(0, Vec::len);
    ensure!(
        syncs["total"] == calls && syncs["ran"] == calls - missed && missed < calls,
        "the driver's {calls} syncs are miscounted: {syncs}"
    );
    Ok(())
}

fn busdma() -> String {
    shell::target_dir()
        .join("debug/busdma")
        .display()
        .to_string()
}

/// With `--workspace`, it uses what `cargo test --workspace` has built.
fn cargo_test<'a>(target: &'a str, filter: &'a str) -> [&'a str; 7] {
    [
        "cargo",
        "test",
        "--quiet",
        "--workspace",
        "--test",
        target,
        filter,
    ]
}

/// The verdict on `command`, which must be clean on all seven machines.
fn check(flags: &[&str], command: &[&str]) -> Result<Value> {
    let mut check = Command::new(busdma());
    check
        .current_dir(shell::root())
        .args(["check", "--json"])
        .args(flags)
        .arg("--")
        .args(command);
    let output = check.stderr(Stdio::inherit()).output()?;
    let verdict: Value = serde_json::from_slice(&output.stdout)?;
    let ran_everywhere = verdict["runs"] == 7 && verdict["skipped_runs"] == 0;
    ensure!(
        output.status.success() && ran_everywhere,
        "{command:?}: {verdict:#}"
    );
    Ok(verdict)
}
