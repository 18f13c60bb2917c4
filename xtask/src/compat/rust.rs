//! The release's Rust, as a workspace that depends on today's crates.

use std::{fmt::Write, fs, path::Path, process::Command};

use anyhow::{Result, ensure};

use super::{blocks, replace};
use crate::{shell, system::bare_metal};

/// Each block on these is a whole doctest. Those of `docs/network.md` are parts of `examples/network`.
const PAGES: [&str; 11] = [
    "README.md",
    "docs/checker.md",
    "crates/busdma/README.md",
    "crates/busdma-adapters/README.md",
    "crates/busdma-device/README.md",
    "crates/busdma-nvme/README.md",
    "crates/busdma-qemu/README.md",
    "crates/busdma-ring/README.md",
    "crates/busdma-sim/README.md",
    "crates/busdma-vfio/README.md",
    "crates/kthread/README.md",
];
/// The blocks on these are a few lines each, and are compiled with `CONTEXT` around them.
const FRAGMENTS: [&str; 2] = ["docs/porting.md", "docs/threads.md"];
const CONTEXT: &str = "(
    kernel: kthread::Kernel, me: &kthread::Current, channel: kthread::Channel, tag: busdma::Tag,
    worker: fn(&kthread::Current), has_work: fn() -> bool, do_work: fn(),
) -> Result<(), Box<dyn std::error::Error>>";

pub(super) fn check(release: &Path, install: bool) -> Result<()> {
    write_workspace(release)?;
    shell::run(shell::cargo_in(release).args(["test", "--workspace"]))?;
    let example = |name| Command::new(shell::target_dir().join("debug/examples").join(name));
    shell::output(&mut example("bufdaemon"))?;
    shell::output(example("exchange").arg("200000"))?;
    let forgetful = String::from_utf8(example("forgetful").output()?.stderr)?;
    ensure!(
        forgetful.contains("error[missing-postread]"),
        "`forgetful` says: {forgetful}"
    );
    println!("ok the_released_pages_and_examples_pass");

    // One board will do, since the other's code calls nothing of ours that this one's does not.
    let kernel = release.join("examples/bare-metal");
    replace(
        &kernel.join("src/main.rs"),
        "#![no_std]",
        "#![no_std]\n#![allow(warnings)]",
    )?;
    bare_metal::build_and_boot(&kernel, &bare_metal::BOARDS[..1], install)
}

fn write_workspace(release: &Path) -> Result<()> {
    let manifest = include_str!("workspace.toml");
    fs::write(release.join("Cargo.toml"), manifest)?;
    let today = format!("{}/crates/", shell::root().display());
    for folder in [".", "examples/network", "examples/bare-metal"] {
        let manifest = release.join(folder).join("Cargo.toml");
        replace(&manifest, "../../crates/", &today)?;
    }
    // The same versions as today's tests, so that most are built already.
    for lock in ["Cargo.lock", "examples/bare-metal/Cargo.lock"] {
        fs::copy(shell::root().join(lock), release.join(lock))?;
    }

    let tutorial = blocks(&release.join("docs/tutorial.md"), "rust")?.join("\n");
    let mut code = format!("#![allow(unused)]\n#[cfg(test)]\nmod tutorial {{\n{tutorial}}}\n");
    for (index, page) in PAGES.iter().enumerate() {
        writeln!(
            code,
            "#[doc = include_str!({page:?})]\nmod page{index} {{}}"
        )?;
    }
    for page in FRAGMENTS {
        for block in blocks(&release.join(page), "rust,ignore")? {
            writeln!(
                code,
                "const _: () = {{ fn f{CONTEXT} {{\n{block}Ok(()) }} }};"
            )?;
        }
    }
    Ok(fs::write(release.join("pages.rs"), code)?)
}
