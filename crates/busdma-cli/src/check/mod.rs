//! `busdma check`: a command on each machine, with the findings merged.

mod coverage;
#[cfg_attr(not(target_os = "linux"), path = "lone_process.rs")]
mod family;
mod run;
mod sarif;
mod summary;
mod verdict;

use std::{
    ffi::OsString,
    fs::File,
    io::Write,
    path::PathBuf,
    process::{Command, ExitCode, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use busdma_sim::{Spec, Trace, report::Allowance};

use self::{coverage::Coverage, run::Runner, verdict::Row};
use crate::{BadInput, create_trace};

/// Run a command on each simulated machine, and merge the findings
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  busdma check -- cargo test\n  busdma check --strict --watch-cpu --timeout 600 -- cargo test\n  busdma check --machine noncoherent --seeds 20 --allow leak@if_em.c -- ./driver-test"
)]
pub(crate) struct Options {
    /// A machine to run on; may be repeated [default: all seven]
    #[arg(long, value_name = "M")]
    machine: Vec<Spec>,
    /// Run with this many seeds on each machine, counting up from its own
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// Hold the driver to the letter of the manual page, on coherent memory too, and look for missing barriers
    #[arg(long)]
    strict: bool,
    /// Follow the CPU's own accesses, under Valgrind
    #[arg(long)]
    watch_cpu: bool,
    /// Report a missing sync, and then act as if it had been made
    #[arg(long)]
    keep_going: bool,
    /// Accept a known finding; may be repeated
    #[arg(long, value_name = "KIND[@FILE[:LINE]|@FUNCTION]")]
    allow: Vec<Allowance>,
    /// Stop at a run that takes longer than this
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,
    /// Also fail each allocation and load in turn, and report what the error paths leak
    #[arg(long)]
    fail_each: bool,
    /// Like --fail-each, but fail only the first, second and last on each line of the driver
    #[arg(long, conflicts_with = "fail_each")]
    fail_each_line: bool,
    /// Write a timeline for Perfetto
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write the findings as SARIF, for code review
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// The command; its own output goes to standard error
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|it| Duration::try_from_secs_f64(it).ok());
    seconds
        .filter(|it| !it.is_zero())
        .ok_or("it must be a number of seconds above 0")
}

impl Options {
    fn machines(&self) -> Vec<Spec> {
        let named = match &self.machine[..] {
            [] => Spec::all().collect(),
            named => named.to_vec(),
        };
        let with = |spec, is_on, option: fn(Spec) -> Spec| if is_on { option(spec) } else { spec };
        (named.into_iter())
            .map(|it| with(it, self.strict, Spec::strict))
            .map(|it| with(it, self.watch_cpu, Spec::watching_cpu))
            .map(|it| with(it, self.keep_going, Spec::keeping_going))
            .collect()
    }
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let mut rows: Vec<_> = options.machines().into_iter().map(Row::new).collect();
    if rows.iter().any(|row| row.machine.watches_cpu()) {
        require_valgrind()?;
    }
    let runner = Runner::new(&options.command, &options.allow, options.timeout)?;
    let trace = options.trace.as_deref().map(create_trace).transpose()?;
    let create = |path: &PathBuf| {
        File::create(path).with_context(|| BadInput(format!("cannot create {}", path.display())))
    };
    let sarif = options.sarif.as_ref().map(create).transpose()?;
    let (mut outcome, mut coverage) = (Ok(()), Coverage::default());
    for row in &mut rows {
        outcome = run_on(row, &runner, options, trace.as_ref(), &mut coverage);
        if outcome.is_err() || row.was_stopped {
            break;
        }
    }
    let traced = trace.map_or(Ok(()), |trace| trace.finish());

    // What was found before an error is still worth having.
    let summary = summary::Summary::new(&rows, &coverage);
    if rows[0].runs > 0 {
        match options.json {
            true => summary.print_json(out)?,
            false => summary.print_table(out)?,
        }
    }
    if let Some(mut file) = sarif {
        let text = format!("{:#}\n", summary.to_sarif());
        (file.write_all(text.as_bytes())).context("cannot write the SARIF file")?;
    }
    outcome?;
    traced.context("cannot write the trace")?;
    Ok(ExitCode::from(u8::from(!summary.passes())))
}

fn run_on(
    row: &mut Row,
    runner: &Runner<'_>,
    options: &Options,
    trace: Option<&Trace>,
    coverage: &mut Coverage,
) -> Result<()> {
    for offset in 0..options.seeds {
        let spec = row
            .machine
            .with_seed(row.machine.seed().wrapping_add(offset));
        let run = runner.run(spec, trace)?;
        let failures: Box<dyn Iterator<Item = u64>> = match options {
            Options {
                fail_each: true, ..
            } => Box::new(1..=run.report.operations),
            Options {
                fail_each_line: true,
                ..
            } => Box::new(run.report.samples.clone().into_iter()),
            _ => Box::new(std::iter::empty()),
        };
        coverage.add(&run.report);
        row.add(run);
        for nth in failures {
            if row.was_stopped {
                break;
            }
            let run = runner.run(spec.failing(nth), None)?;
            coverage.add(&run.report);
            row.add_faulted(run);
        }
        if row.was_stopped {
            break;
        }
    }
    Ok(())
}

fn require_valgrind() -> Result<()> {
    let mut version = Command::new("valgrind");
    let started = version.arg("--version").stdin(Stdio::null()).output();
    let advice = "--watch-cpu needs Valgrind: install the package `valgrind`";
    started.map(drop).context(BadInput(advice.into()))
}
