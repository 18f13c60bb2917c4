//! Trying the crates as a user gets them: from their packages, and from the latest commit.

use std::{fmt::Write, fs, path::Path, process::Command};

use anyhow::{Context, Result, ensure};

use crate::shell::{self, cargo_in};

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(crate) fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let outside = folder.path();
    let git = format!("file://{}", shell::root().display());
    let packages = outside.join("packages");
    let names = published()?;
    unpack(&names, &packages)?;
    // One at a time, or a crate could lean on features that only its neighbours turn on.
    for name in &names {
        shell::run(cargo_in(&packages).args(["check", "--package", name]))?;
    }
    let cli = packages.join(format!("busdma-cli-{VERSION}"));
    install_and_copy(&cli, outside)?;
    println!("installed from the packages, and copied a file");
    run_readme_example(outside, &git)?;
    println!("a new crate ran the README's example");
    Ok(())
}

/// Makes the packages and unpacks them as a workspace, in which they stand in for the registry's.
///
/// Cargo's own verification is off: it keeps for good the first copy that it sees of each version,
/// so a later run would build a package against its neighbours' old code.
fn unpack(names: &[String], workspace: &Path) -> Result<()> {
    shell::run(
        cargo_in(shell::root())
            .args(["package", "--no-verify"])
            .args(names.iter().map(|name| format!("--package={name}"))),
    )?;
    fs::create_dir(workspace)?;
    let mut manifest =
        format!("[workspace]\nresolver = '3'\nmembers = ['*-{VERSION}']\n\n[patch.crates-io]\n");
    for name in names {
        let package = shell::target_dir().join(format!("package/{name}-{VERSION}.crate"));
        shell::run(
            Command::new("tar")
                .current_dir(workspace)
                .args(["--touch", "-xf"])
                .arg(package),
        )?;
        writeln!(manifest, "{name}.path = '{name}-{VERSION}'")?;
    }
    Ok(fs::write(workspace.join("Cargo.toml"), manifest)?)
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

fn install_and_copy(package: &Path, outside: &Path) -> Result<()> {
    let install = ["install", "--debug", "--root", ".", "--path"];
    shell::run(cargo_in(outside).args(install).arg(package))?;
    let (original, copy) = (shell::root().join("README.md"), outside.join("copy"));
    let mut busdma = Command::new(outside.join("bin/busdma"));
    shell::output(
        busdma
            .args(["copy", "--machine", "dma32"])
            .args([&original, &copy]),
    )?;
    ensure!(fs::read(original)? == fs::read(&copy)?, "the copy differs");
    Ok(())
}

fn run_readme_example(outside: &Path, git: &str) -> Result<()> {
    let readme = fs::read_to_string(shell::root().join("README.md"))?;
    let block = readme
        .split_once("```rust\n")
        .and_then(|it| it.1.split_once("```"));
    shell::run(cargo_in(outside).args(["new", "--vcs", "none", "newcomer"]))?;
    let folder = outside.join("newcomer");
    fs::write(
        folder.join("src/main.rs"),
        block.context("the README has no example")?.0,
    )?;
    shell::run(cargo_in(&folder).args(["add", "--git", git, "busdma", "busdma-sim"]))?;
    shell::run(cargo_in(&folder).arg("run"))
}
