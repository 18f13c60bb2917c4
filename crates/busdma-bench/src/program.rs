//! Building the programs that hold the workloads, and measuring them.

use std::{fs, path::PathBuf, thread};

use anyhow::{Context, Result, ensure};
use xshell::cmd;

use crate::{
    InstallC,
    callgrind::Profile,
    figures::Language,
    home, shell, target_dir,
    workloads::{Kind, Workload},
};

/// Callgrind counts each byte of a `rep movsb`, so this keeps the C library on its vector loops.
const NO_REP: &str =
    "glibc.cpu.x86_rep_movsb_threshold=0x10000000:glibc.cpu.x86_rep_stosb_threshold=0x10000000";
const ROUNDS: usize = 16;

pub(crate) struct Program {
    pub(crate) language: Language,
    path: PathBuf,
}

impl Program {
    pub(crate) fn build(language: Language, install_c: InstallC) -> Result<Self> {
        let sh = shell()?;
        let (folder, build) = match language {
            Language::Rust => {
                let build = cmd!(sh, "cargo build --quiet --package=workloads --profile=lto");
                (target_dir().join("lto"), build)
            }
            Language::C => {
                let (prefix, c) = (target_dir().join("bench-c"), home().join("c"));
                install_c(&prefix)?;
                let build = cmd!(
                    sh,
                    "cc -O2 -g -Wall -Wextra -Werror -pthread -Wl,--gc-sections -o {prefix}/workloads
                    -I{prefix}/include {c}/main.c {c}/machine.c {prefix}/lib/libbusdma-freestanding.a"
                );
                (prefix, build)
            }
        };
        build.quiet().run()?;
        let path = folder.join("workloads");
        Ok(Self { language, path })
    }

    /// Where one cycle's instructions run.
    pub(crate) fn profile(&self, workload: &Workload) -> Result<Profile> {
        // Whole turns of the longest list of buffers.
        let cycles: u32 = if workload.is_slow() { 1004 } else { 4084 };
        let (sh, out) = (shell()?, tempfile::NamedTempFile::new()?);
        let (program, name, file) = (&self.path, workload.name, out.path());
        let measured = match self.language {
            Language::Rust => "workloads::measured",
            Language::C => "measured",
        };
        let valgrind = cmd!(
            sh,
            "valgrind --quiet --tool=callgrind --callgrind-out-file={file} --toggle-collect={measured}
            --compress-strings=no --compress-pos=no {program} {name}"
        );
        let valgrind = valgrind.env("GLIBC_TUNABLES", NO_REP);
        valgrind.stdin(format!("{cycles} {cycles}\n")).read()?;
        let profile = Profile::parse(&fs::read_to_string(file)?, cycles.into())?;
        ensure!(profile.count().0 > 0, "callgrind did not find `{measured}`");
        Ok(profile)
    }

    /// The first quartile of several rounds: other work on the machine can only add time.
    pub(crate) fn nanoseconds(&self, workload: &Workload, flag: Option<&str>) -> Result<f64> {
        let mut cycles = if workload.is_slow() { 256 } else { 16384 };
        if workload.kind == Kind::Scaling {
            // Long rounds hide the threads' start.
            cycles *= 8;
        }
        let (sh, program, name) = (shell()?, &self.path, workload.name);
        let input = format!("{cycles} {cycles}\n").repeat(ROUNDS);
        let printed = cmd!(sh, "{program} {name} {flag...}").stdin(input).read()?;
        let times = printed.lines().map(str::parse);
        let mut times = times.collect::<Result<Vec<f64>, _>>()?;
        ensure!(times.len() == ROUNDS, "{name} printed {printed:?}");
        times.sort_by(f64::total_cmp);
        Ok(times[ROUNDS / 4])
    }

    /// Each row is a line, with tabs between its cells.
    pub(crate) fn table(&self, workload: &Workload) -> Result<Vec<String>> {
        let (sh, program, name) = (shell()?, &self.path, workload.name);
        let printed = cmd!(sh, "{program} {name}").read()?;
        Ok(printed.lines().map(String::from).collect())
    }
}

pub(crate) fn describe_machine() -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus.lines().find_map(|it| it.strip_prefix("model name"));
    let model = model.context("/proc/cpuinfo names no CPU")?;
    let sh = shell()?;
    Ok(format!(
        "{} CPUs ({}), with {} and cc {}",
        thread::available_parallelism()?,
        model.trim_start_matches(['\t', ':', ' ']),
        cmd!(sh, "rustc --version").read()?,
        cmd!(sh, "cc -dumpversion").read()?
    ))
}
