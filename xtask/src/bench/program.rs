//! Building the programs that hold the workloads, and measuring them.

use std::{fs, path::PathBuf, process::Command};

use anyhow::{Context, Result};

use crate::{install_c, shell};

pub(super) struct Program(PathBuf);

impl Program {
    pub(super) fn rust(profile: &str) -> Result<Self> {
        let build = ["build", "--quiet", "--package", "busdma-bench", "--profile"];
        shell::run(shell::cargo().args(build).arg(profile))?;
        Ok(Self(shell::target_dir().join(profile).join("busdma-bench")))
    }

    pub(super) fn c() -> Result<Self> {
        let prefix = shell::target_dir().join("bench-c");
        install_c::install_freestanding(&prefix, None)?;
        shell::run(
            Command::new("cc")
                .current_dir(&prefix)
                .args(["-O2", "-Iinclude", "-Wl,--gc-sections", "-o", "cycles"])
                .arg(shell::root().join("crates/busdma-bench/c/cycles.c"))
                .arg("lib/libbusdma-freestanding.a"),
        )?;
        Ok(Self(prefix.join("cycles")))
    }

    /// The number that the program prints.
    pub(super) fn figure(&self, arguments: &[&str]) -> Result<f64> {
        let printed = shell::output(Command::new(&self.0).args(arguments))?;
        Ok(printed.trim().parse()?)
    }

    /// The instructions of one cycle.
    pub(super) fn instructions(&self, arguments: &[&str]) -> Result<f64> {
        per_cycle(arguments, |arguments| self.callgrind(&[], arguments))
    }

    /// The barriers of one cycle.
    pub(super) fn barriers(&self, workload: &str) -> Result<f64> {
        per_cycle(&["barriers", workload], |arguments| self.figure(arguments))
    }

    /// The instructions of a whole run.
    pub(super) fn callgrind(&self, options: &[&str], arguments: &[&str]) -> Result<f64> {
        let mut valgrind = Command::new("valgrind");
        valgrind
            .current_dir(shell::target_dir())
            .args([
                "--quiet",
                "--tool=callgrind",
                "--callgrind-out-file=callgrind.out",
            ])
            .args(options);
        shell::output(valgrind.arg(&self.0).args(arguments))
            .context("this needs Debian's valgrind package")?;
        let profile = fs::read_to_string(shell::target_dir().join("callgrind.out"))?;
        let total = profile.lines().find_map(|it| it.strip_prefix("totals: "));
        Ok(total.context("callgrind gave no total")?.parse()?)
    }
}

/// The difference between two lengths of run leaves out the set-up.
fn per_cycle(arguments: &[&str], total: impl Fn(&[&str]) -> Result<f64>) -> Result<f64> {
    let total = |cycles| total(&[arguments, &[cycles]].concat());
    Ok(((total("20000")? - total("10000")?) / 10_000.0).round())
}
