//! The workspace's tests, with those that need QEMU or Valgrind.

use anyhow::Result;
use clap::Args;

use crate::{debian, shell};

#[derive(Args)]
pub(crate) struct Options {
    /// Run only the tests whose names contain one of these
    filters: Vec<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    debian::require(
        &[
            ("c++", "g++"),
            ("clang", "clang"),
            debian::QEMU,
            debian::VALGRIND,
        ],
        true,
    )?;
    let all = ["test", "--workspace", "--", "--include-ignored"];
    shell::run(shell::cargo().args(all).args(&options.filters))
}
