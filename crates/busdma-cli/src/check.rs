//! `busdma check`: a command on each machine, with the findings merged.

use std::{
    ffi::OsString,
    io::{self, Write},
    path::PathBuf,
    process::{Command, ExitCode, ExitStatus, Stdio},
};

use anyhow::{Context, Result};
use busdma_sim::{
    Finding, Spec, Trace,
    report::{self, Report},
};
use serde_json::json;

use crate::{BadInput, create_trace, remark};

/// Run a command on each simulated machine, and merge the findings
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  busdma check -- cargo test\n  busdma check --machine noncoherent --seeds 20 -- ./driver-test"
)]
pub(crate) struct Options {
    /// A machine to run on; may be repeated [default: all seven]
    #[arg(long, value_name = "M")]
    machine: Vec<Spec>,
    /// Run with this many seeds on each machine, counting up from its own
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// Hold the driver to the letter of the manual page, on coherent memory too
    #[arg(long)]
    strict: bool,
    /// Also fail each allocation and load in turn, and report what the error paths leak
    #[arg(long)]
    fail_each: bool,
    /// Write a timeline for Perfetto
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// The command; its own output goes to standard error
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

/// The runs on one machine.
#[derive(Default)]
struct Row {
    runs: u64,
    failed: u64,
    /// Runs that started no machine, and so showed nothing.
    unchecked: u64,
    findings: Vec<Finding>,
}

impl Row {
    fn add(&mut self, report: Report, failed: bool) {
        self.runs += 1;
        self.failed += u64::from(failed);
        self.unchecked += u64::from(report.machines == 0);
        report
            .findings
            .into_iter()
            .filter(|finding| finding.severity == busdma_sim::Severity::Error)
            .for_each(|finding| report::merge(&mut self.findings, finding));
    }

    fn problems(&self) -> Vec<String> {
        let counts = [
            (self.findings.len() as u64, "finding(s)"),
            (self.failed, "failed run(s)"),
            (self.unchecked, "run(s) never used a simulated machine"),
        ];
        counts
            .iter()
            .filter(|it| it.0 != 0)
            .map(|(count, what)| format!("{count} {what}"))
            .collect()
    }
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let trace = options.trace.as_deref().map(create_trace).transpose()?;
    let machines = match &options.machine[..] {
        [] => Spec::all().collect(),
        named => named.to_vec(),
    };
    let mut rows = Vec::new();
    for machine in machines {
        let machine = if options.strict {
            machine.strict()
        } else {
            machine
        };
        let mut row = Row::default();
        for offset in 0..options.seeds {
            let spec = machine.with_seed(machine.seed().wrapping_add(offset));
            let (status, report) = run_once(&options.command, spec, trace.as_ref())?;
            let operations = if options.fail_each {
                report.operations
            } else {
                0
            };
            row.add(report, !status.success());
            for nth in 1..=operations {
                // The command is meant to meet an error here, so only a crash counts against it.
                let (status, report) = run_once(&options.command, spec.failing(nth), None)?;
                row.add(report, status.code().is_none());
            }
        }
        rows.push((machine, row));
    }
    trace
        .map_or(Ok(()), |trace| trace.finish())
        .context("cannot write the trace")?;

    if options.json {
        print_json(&rows, out)
    } else {
        print_table(&rows, out)
    }?;
    Ok(ExitCode::from(u8::from(
        rows.iter().any(|(_, row)| !row.problems().is_empty()),
    )))
}

fn run_once(
    command: &[OsString],
    spec: Spec,
    trace: Option<&Trace>,
) -> Result<(ExitStatus, Report)> {
    remark(format_args!("busdma: running on {spec}"));
    let folder = tempfile::tempdir().context("cannot make a folder for the findings")?;
    let status = Command::new(&command[0])
        .args(&command[1..])
        .env("BUSDMA_MACHINE", spec.to_string())
        .env(report::FOLDER_VARIABLE, std::path::absolute(folder.path())?)
        .envs(trace.map(|_| (report::TRACE_VARIABLE, "1")))
        .stdin(Stdio::null())
        .stdout(io::stderr())
        .status()
        .with_context(|| BadInput(format!("cannot run {}", command[0].display())))?;
    Ok((
        status,
        report::collect(folder.path(), trace).context("cannot read the findings")?,
    ))
}

fn merged(rows: &[(Spec, Row)]) -> Vec<Finding> {
    let mut findings = Vec::new();
    rows.iter()
        .flat_map(|(_, row)| &row.findings)
        .for_each(|it| report::merge(&mut findings, it.clone()));
    findings
}

fn print_json(rows: &[(Spec, Row)], out: &mut impl Write) -> io::Result<()> {
    let total = |count: fn(&Row) -> u64| rows.iter().map(|(_, row)| count(row)).sum::<u64>();
    let unchecked = total(|row| row.unchecked);
    if unchecked != 0 {
        remark(format_args!(
            "busdma: {unchecked} run(s) never used a simulated machine, so nothing was checked there"
        ));
    }
    let (runs, failed) = (total(|row| row.runs), total(|row| row.failed));
    writeln!(
        out,
        "{}",
        json!({ "runs": runs, "failed_runs": failed, "unchecked_runs": unchecked, "findings": merged(rows) })
    )
}

fn print_table(rows: &[(Spec, Row)], out: &mut impl Write) -> io::Result<()> {
    // A mistake is shown once, however many machines met it.
    let mut shown = Vec::new();
    for finding in merged(rows) {
        let key = (finding.kind, finding.location.clone());
        if !shown.contains(&key) {
            shown.push(key);
            writeln!(out, "{finding}\n")?;
        }
    }
    let width = rows
        .iter()
        .map(|(machine, _)| machine.to_string().len())
        .fold("machine".len(), usize::max);
    writeln!(out, "{:width$}  runs  result", "machine")?;
    for (machine, row) in rows {
        let result = Some(row.problems().join(", ")).filter(|text| !text.is_empty());
        writeln!(
            out,
            "{:width$}  {:4}  {}",
            machine.to_string(),
            row.runs,
            result.as_deref().unwrap_or("clean")
        )?;
    }
    Ok(())
}
