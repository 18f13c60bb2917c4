//! Running the build of the kit for FreeBSD's drivers, on top of an installed library.

use std::{path::Path, process::Command, thread};

use anyhow::Result;

use crate::shell;

/// `prefix` is absolute.
pub(crate) fn install(prefix: &Path) -> Result<()> {
    make("install", prefix)
}

/// Makes one of the kit's targets from nothing, since `CC` may differ from the last time.
pub(crate) fn make(target: &str, prefix: &Path) -> Result<()> {
    let build = tempfile::tempdir()?;
    shell::run(
        Command::new("make")
            .current_dir(shell::root().join("kit"))
            .args(["--silent", target])
            .arg(format!("--jobs={}", thread::available_parallelism()?))
            // On the command line, make would expand a `$` in the path.
            .env("PREFIX", prefix)
            .env("BUILD", build.path()),
    )
}
