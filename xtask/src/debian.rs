//! The Debian packages that a task needs.

use std::{env, process::Command};

use anyhow::{Result, ensure};

use crate::shell;

/// Checks for `(file, package)` pairs, where a file is a program on `PATH` or an absolute path.
/// Installs what is missing if `install` is set, and otherwise names it.
pub(crate) fn require(needs: &[(&str, &str)], install: bool) -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    let exists = |file| env::split_paths(&path).any(|folder| folder.join(file).exists());
    let absent = needs.iter().filter(|(file, _)| !exists(file));
    let missing: Vec<&str> = absent.map(|(_, package)| *package).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    ensure!(
        install,
        "missing Debian packages: {names} (install them, or pass --install)"
    );
    shell::run(apt_get().arg("update"))?;
    shell::run(
        apt_get()
            .args(["install", "--no-install-recommends"])
            .args(missing),
    )
}

pub(crate) fn apt_get() -> Command {
    let mut command = Command::new("apt-get");
    command.env("DEBIAN_FRONTEND", "noninteractive").arg("-qqy");
    command
}
