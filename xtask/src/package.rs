//! Trying the crates as a user gets them: from their packages, and from the latest commit.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::shell;

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(crate) fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let outside = folder.path();
    let git = format!("file://{}", shell::root().display());
    let mut from_packages = install(outside);
    for (name, folder) in unpack(outside)? {
        let patch = format!("patch.crates-io.{name}.path={folder:?}");
        from_packages.args(["--config", &patch]);
    }
    from_packages.args(["--path", &format!("busdma-cli-{VERSION}")]);
    copy_with(&mut from_packages, outside)?;
    println!("installed from the packages, and copied a file");
    copy_with(
        install(outside).args(["--git", &git, "busdma-cli"]),
        outside,
    )?;
    println!("installed from git, and copied a file");
    run_readme_example(outside, &git)?;
    println!("a new crate ran the README's example");
    Ok(())
}

/// Builds the packages, and returns each published one's name and unpacked folder.
fn unpack(outside: &Path) -> Result<Vec<(String, PathBuf)>> {
    let names = published()?;
    let packages = names.iter().map(|name| format!("--package={name}"));
    shell::run(cargo(shell::root()).arg("package").args(packages))?;
    let mut unpacked = Vec::new();
    for name in names {
        let package = target_dir().join(format!("package/{name}-{VERSION}.crate"));
        shell::run(
            Command::new("tar")
                .current_dir(outside)
                .arg("-xf")
                .arg(package),
        )?;
        let folder = outside.join(format!("{name}-{VERSION}"));
        unpacked.push((name, folder));
    }
    Ok(unpacked)
}

fn published() -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(shell::root().join("crates"))? {
        let entry = entry?;
        if !fs::read_to_string(entry.path().join("Cargo.toml"))?.contains("publish = false") {
            names.push(entry.file_name().to_string_lossy().into_owned());
        }
    }
    Ok(names)
}

/// Shared by all the builds, so that the dependencies are compiled once.
fn target_dir() -> PathBuf {
    shell::target_dir().join("outside")
}

fn cargo(folder: &Path) -> Command {
    let mut cargo = shell::cargo();
    cargo
        .current_dir(folder)
        .env("CARGO_TARGET_DIR", target_dir())
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .arg("--quiet");
    cargo
}

fn install(outside: &Path) -> Command {
    let mut cargo = cargo(outside);
    cargo.args(["install", "--debug", "--force", "--root", "."]);
    cargo
}

fn copy_with(install: &mut Command, outside: &Path) -> Result<()> {
    shell::run(install)?;
    let (original, copy) = (shell::root().join("README.md"), outside.join("copy"));
    let mut busdma = Command::new(outside.join("bin/busdma"));
    shell::output(
        busdma
            .args(["copy", "--machine", "dma32"])
            .args([&original, &copy]),
    )?;
    ensure!(fs::read(original)? == fs::read(&copy)?, "the copy differs");
    Ok(fs::remove_file(copy)?)
}

fn run_readme_example(outside: &Path, git: &str) -> Result<()> {
    let readme = fs::read_to_string(shell::root().join("README.md"))?;
    let block = readme
        .split_once("```rust\n")
        .and_then(|it| it.1.split_once("```"));
    shell::run(cargo(outside).args(["new", "--vcs", "none", "newcomer"]))?;
    let folder = outside.join("newcomer");
    fs::write(
        folder.join("src/main.rs"),
        block.context("the README has no example")?.0,
    )?;
    shell::run(cargo(&folder).args(["add", "--git", git, "busdma", "busdma-sim"]))?;
    shell::run(cargo(&folder).arg("run"))
}
