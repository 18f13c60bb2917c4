//! The Debian packages that a task needs.

use std::{env, process::Command};

use anyhow::{Context, Result, ensure};

use crate::shell;

pub(crate) const MAKE: (&str, &str) = ("make", "make");
pub(crate) const PKG_CONFIG: (&str, &str) = ("pkg-config", "pkg-config");
pub(crate) const QEMU: (&str, &str) = ("qemu-system-x86_64", "qemu-system-x86");
pub(crate) const VALGRIND: (&str, &str) = ("valgrind", "valgrind");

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
    eprintln!("installing {names}");
    let installed = apt_get_as_root(&["update"]).and_then(|()| {
        apt_get_as_root(&[&["install", "--no-install-recommends"], &missing[..]].concat())
    });
    installed.with_context(|| format!("cannot install {names}: do that, and run this again"))
}

fn apt_get_as_root(arguments: &[&str]) -> Result<()> {
    let is_root = shell::output(Command::new("id").arg("-u"))?.trim() == "0";
    shell::run(
        Command::new(if is_root { "env" } else { "sudo" })
            .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qqy"])
            .args(["-o", "DPkg::Lock::Timeout=600"])
            .args(arguments),
    )
}

pub(crate) fn apt_get() -> Command {
    let mut command = Command::new("apt-get");
    command.arg("-qqy");
    command
}
