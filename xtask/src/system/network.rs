//! The network driver in Rust, between two of QEMU's cards.

use std::{path::PathBuf, process::Command};

use anyhow::Result;

use crate::{debian, shell};

const BYTES: &str = "10000000";

pub(super) fn run(install: bool) -> Result<()> {
    debian::require(&[("qemu-system-x86_64", "qemu-system-x86")], install)?;
    let exchange = build_exchange()?;
    let mut check = Command::new(shell::target_dir().join("debug/busdma"));
    check.args(["check", "--strict", "--timeout=300", "--"]);
    shell::run(check.arg(exchange).arg(BYTES))
}

/// Builds the driver's `exchange` example, and the `busdma` command. With the whole workspace's features,
/// these are what `cargo test --workspace` has built already.
pub(super) fn build_exchange() -> Result<PathBuf> {
    let targets = ["--workspace", "--example=exchange", "--bin=busdma"];
    shell::run(shell::cargo().args(["build", "--quiet"]).args(targets))?;
    Ok(shell::target_dir().join("debug/examples/exchange"))
}
