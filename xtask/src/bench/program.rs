//! Building the programs that hold the workloads, and measuring them.

use std::{
    fs,
    num::NonZero,
    path::PathBuf,
    process::Command,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;

use super::{callgrind::Profile, figures::Count};
use crate::{install_c, shell};

/// Callgrind counts each byte of a `rep movsb`, so this keeps the C library on its vector loops.
const NO_REP: &str =
    "glibc.cpu.x86_rep_movsb_threshold=0x10000000:glibc.cpu.x86_rep_stosb_threshold=0x10000000";

pub(super) struct Program(PathBuf);

impl Program {
    /// Builds a program of `busdma-bench`.
    pub(super) fn rust(profile: &str, name: &str) -> Result<Self> {
        let build = ["build", "--quiet", "--package=busdma-bench"];
        shell::run(
            shell::cargo()
                .args(build)
                .args(["--profile", profile, "--bin", name]),
        )?;
        Ok(Self(shell::target_dir().join(profile).join(name)))
    }

    /// Builds a program of `busdma-bench/c`, on the freestanding library.
    pub(super) fn c(name: &str) -> Result<Self> {
        let prefix = shell::target_dir().join("bench-c");
        install_c::install_freestanding(&prefix, None)?;
        shell::run(
            Command::new("cc")
                .current_dir(&prefix)
                .args(["-O2", "-g", "-Iinclude", "-Wl,--gc-sections", "-o", name])
                .arg(shell::root().join(format!("crates/busdma-bench/c/{name}.c")))
                .arg("lib/libbusdma-freestanding.a"),
        )?;
        Ok(Self(prefix.join(name)))
    }

    /// Builds a package's own benchmark.
    pub(super) fn benchmark(package: &str, name: &str) -> Result<Self> {
        let build = ["bench", "--quiet", "--no-run", "--message-format=json"];
        let messages = shell::output(shell::cargo().args(build).args([
            "--package",
            package,
            "--bench",
            name,
        ]))?;
        let executable = |line| {
            let message: Value = serde_json::from_str(line).ok()?;
            Some(Self(message["executable"].as_str()?.into()))
        };
        messages
            .lines()
            .find_map(executable)
            .context("cargo built no benchmark")
    }

    pub(super) fn output(&self, arguments: &[&str]) -> Result<String> {
        shell::output(Command::new(&self.0).args(arguments))
    }

    /// The numbers that the program prints.
    pub(super) fn figures<const N: usize>(&self, arguments: &[&str]) -> Result<[f64; N]> {
        numbers(&self.output(arguments)?)
    }

    pub(super) fn figure(&self, arguments: &[&str]) -> Result<f64> {
        self.figures(arguments).map(|[figure]| figure)
    }

    /// One cycle. The difference between two lengths of run leaves out the set-up.
    pub(super) fn profile(&self, arguments: &[&str], cycles: u32) -> Result<Profile> {
        let run = |cycles: u32| {
            let (mut profiles, _) =
                self.callgrind(&[], &[arguments, &[&cycles.to_string()]].concat())?;
            anyhow::Ok(profiles.remove(0))
        };
        Ok(run(2 * cycles)?.less(run(cycles)?).over(cycles.into()))
    }

    pub(super) fn instructions(&self, arguments: &[&str], cycles: u32) -> Result<Count> {
        Ok(self.profile(arguments, cycles)?.count())
    }

    /// Each call of the program's function `measured`, and what the program printed.
    pub(super) fn measured_calls(&self, arguments: &[&str]) -> Result<(Vec<Profile>, String)> {
        let options = ["--toggle-collect=*::measured", "--dump-after=*::measured"];
        let (mut profiles, printed) = self.callgrind(&options, arguments)?;
        profiles.remove(0);
        let found = !profiles.is_empty() && profiles.iter().all(|it| it.count().total > 0.0);
        ensure!(found, "callgrind did not find the measured function");
        Ok((profiles, printed))
    }

    /// The profile at the exit, and then those that were dumped on the way.
    fn callgrind(&self, options: &[&str], arguments: &[&str]) -> Result<(Vec<Profile>, String)> {
        let folder = tempfile::tempdir()?;
        let mut valgrind = Command::new("valgrind");
        valgrind
            .current_dir(&folder)
            .env("GLIBC_TUNABLES", NO_REP)
            .args(["--quiet", "--tool=callgrind", "--callgrind-out-file=out"])
            .args(["--compress-strings=no", "--compress-pos=no"])
            .args(options);
        let printed = shell::output(valgrind.arg(&self.0).args(arguments))
            .context("a workload failed, or Debian's valgrind package is missing")?;
        let read = |name: String| fs::read_to_string(folder.path().join(name));
        let dumps = (1..).map_while(|part| read(format!("out.{part}")).ok());
        let profiles = [read("out".into())?].into_iter().chain(dumps);
        Ok((
            profiles
                .map(|it| Profile::parse(&it))
                .collect::<Result<_>>()?,
            printed,
        ))
    }
}

pub(super) fn numbers<const N: usize>(text: &str) -> Result<[f64; N]> {
    let numbers = text.split_whitespace().map(|word| word.parse().ok());
    let numbers = numbers
        .collect::<Option<Vec<f64>>>()
        .and_then(|it| it.try_into().ok());
    numbers.ok_or_else(|| anyhow!("a workload printed {text:?}, not {N} numbers"))
}

/// Maps `items` on every CPU. That is for counting, which other work cannot disturb, and not for timing.
pub(super) fn in_parallel<T: Sync, U: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    let next = AtomicUsize::new(0);
    let share = || -> Vec<_> {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        indices
            .map_while(|index| Some((index, work(items.get(index)?))))
            .collect()
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let count = thread::available_parallelism().map_or(1, NonZero::get);
        let threads: Vec<_> = (0..count.min(8)).map(|_| scope.spawn(share)).collect();
        (threads
            .into_iter()
            .flat_map(|it| it.join().expect("no panic")))
        .collect()
    });
    results.sort_by_key(|result| result.0);
    results.into_iter().map(|result| result.1).collect()
}
