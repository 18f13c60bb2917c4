//! Running other programs.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

/// The top of the checkout.
pub(crate) fn root() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().expect("xtask is a folder of the checkout")
}

/// Where cargo builds.
pub(crate) fn target_dir() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// Cargo, at the top of the checkout.
pub(crate) fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(root());
    command
}

/// Cargo in another workspace. It builds where the checkout does, and with the settings that
/// dependencies have there, so that those are compiled once.
pub(crate) fn cargo_in(workspace: &Path) -> Command {
    let mut command = cargo();
    command
        .current_dir(workspace)
        .env("CARGO_TARGET_DIR", target_dir())
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .arg("--quiet");
    command
}

/// Builds the `busdma` command, and returns its path. An example brings in the features that the tests
/// have, so this is what `cargo test --workspace` has built already.
pub(crate) fn build_command() -> Result<PathBuf> {
    let targets = ["--workspace", "--example=exchange", "--bin=busdma"];
    run(cargo().args(["build", "--quiet"]).args(targets))?;
    Ok(target_dir().join("debug/busdma"))
}

/// Runs a command, and fails if it does.
pub(crate) fn run(command: &mut Command) -> Result<()> {
    output(command.stdout(Stdio::inherit())).map(drop)
}

/// Runs a command, and returns its standard output.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let result = command.stderr(Stdio::inherit()).output();
    let result = result.with_context(|| format!("cannot run {command:?}"))?;
    ensure!(result.status.success(), "{command:?}: {}", result.status);
    Ok(String::from_utf8_lossy(&result.stdout).into_owned())
}
