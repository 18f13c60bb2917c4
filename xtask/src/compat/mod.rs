//! Checking that programs written against the last release still work.

mod c;
mod rust;

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};

use crate::shell;

/// The commit that was released.
const RELEASE: &str = "bb7d090";

#[derive(Args)]
pub(crate) struct Options {
    /// The one interface to check [default: both]
    interface: Option<Interface>,
    /// Install cargo-semver-checks and Debian's packages, if they are missing
    #[arg(long)]
    install: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Interface {
    /// The public items and features of the library crates
    Rust,
    /// The headers, and the binary interface of the shared library
    C,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (scratch, release) = (folder.path(), folder.path().join("release"));
    extract_release(&release)
        .with_context(|| format!("cannot get {RELEASE} from git; is the clone shallow?"))?;
    if options.interface != Some(Interface::C) {
        rust::check(&release, scratch, options.install)?;
    }
    if options.interface != Some(Interface::Rust) {
        c::check(&release, scratch, options.install)?;
    }
    Ok(())
}

fn extract_release(to: &Path) -> Result<()> {
    let archive = to.with_extension("tar");
    let mut git = Command::new("git");
    git.current_dir(shell::root());
    shell::run(git.args(["archive", RELEASE, "--output"]).arg(&archive))?;
    fs::create_dir(to)?;
    shell::run(Command::new("tar").current_dir(to).arg("-xf").arg(archive))
}
