//! The network driver in Rust, between two of QEMU's cards.

use std::{path::PathBuf, process::Command};

use anyhow::Result;

use crate::{debian, shell};

const BYTES: &str = "10000000";

pub(super) fn run(install: bool) -> Result<()> {
    debian::require(&[debian::QEMU], install)?;
    let exchange = build_exchange()?;
    let mut check = Command::new(shell::target_dir().join("debug/busdma"));
    check.args(["check", "--strict", "--timeout=300", "--"]);
    shell::run(check.arg(exchange).arg(BYTES))
}

/// Builds the driver's `exchange` example, which comes with the `busdma` command.
pub(super) fn build_exchange() -> Result<PathBuf> {
    shell::build_command()?;
    Ok(shell::target_dir().join("debug/examples/exchange"))
}
