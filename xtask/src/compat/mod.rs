//! Checking that the code in the last release's README, docs and examples works on today's libraries.

mod c;
mod rust;
mod upgrades;

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::{debian, shell};

/// The commit that was released.
const RELEASE: &str = "a8528ea";

#[derive(Args)]
pub(crate) struct Options {
    /// Install missing Debian packages
    #[arg(long)]
    install: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let needs = [debian::QEMU, debian::MAKE, debian::PKG_CONFIG];
    debian::require(&needs, options.install)?;
    let release = shell::target_dir().join("released");
    extract_release(&release)
        .with_context(|| format!("cannot get {RELEASE} from git; is the clone shallow?"))?;
    upgrades::apply(&release)?;
    let checked = rust::check(&release, options.install).and_then(|()| c::check(&release));
    checked.with_context(|| {
        format!("this breaks {RELEASE}'s users: mend it, or add to xtask/src/compat/upgrades.rs")
    })
}

fn extract_release(to: &Path) -> Result<()> {
    _ = fs::remove_dir_all(to);
    fs::create_dir_all(to)?;
    let archive = to.join("release.tar");
    let mut git = Command::new("git");
    git.current_dir(shell::root());
    shell::run(git.args(["archive", RELEASE, "--output"]).arg(&archive))?;
    // With the commit's dates, cargo would take an earlier run's build for fresh.
    let mut tar = Command::new("tar");
    shell::run(tar.current_dir(to).args(["--touch", "-xf"]).arg(archive))
}

/// The blocks of `language` on `page`, of which there must be some. Indented ones quote an example.
fn blocks(page: &Path, language: &str) -> Result<Vec<String>> {
    let (text, fence) = (fs::read_to_string(page)?, format!("\n```{language}\n"));
    let starts = text.split(&fence).skip(1);
    let blocks = Vec::from_iter(starts.filter_map(|it| Some(it.split_once("```")?.0.to_owned())));
    ensure!(!blocks.is_empty(), "{} has no {language}", page.display());
    Ok(blocks)
}

/// Replaces each `old` in `file`. There must be one.
fn replace(file: &Path, old: &str, new: &str) -> Result<()> {
    let text = fs::read_to_string(file).with_context(|| file.display().to_string())?;
    ensure!(text.contains(old), "{} has no `{old}`", file.display());
    Ok(fs::write(file, text.replace(old, new))?)
}
