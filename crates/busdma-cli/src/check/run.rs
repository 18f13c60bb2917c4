//! One run of the command, from its start until the last of its processes has gone.

use std::{
    ffi::{OsString, c_int},
    io,
    process::{Command, ExitStatus, Stdio},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use busdma_sim::{
    Spec, Trace,
    report::{self, Allowance, Report},
};

use super::family::{self, Family};
use crate::{BadInput, remark};

/// Without `--timeout`, how long the processes that the command leaves behind get to finish.
const LINGER: Duration = Duration::from_secs(5);
/// How long processes get between being asked to end and being killed.
const GRACE: Duration = Duration::from_secs(1);

pub(super) enum Ending {
    Exited(ExitStatus),
    /// The command exited, but this many of its processes had to be ended.
    LeftRunning(usize),
    TimedOut(Duration),
    /// By this signal to `busdma`.
    Interrupted(c_int),
}

pub(super) struct Run {
    pub(super) spec: Spec,
    pub(super) ending: Ending,
    pub(super) report: Report,
    /// Whether a process could not write all that it found.
    pub(super) lost_findings: bool,
}

pub(super) struct Runner<'a> {
    command: &'a [OsString],
    allowed: String,
    timeout: Option<Duration>,
    signal: Arc<AtomicUsize>,
}

impl<'a> Runner<'a> {
    pub(super) fn new(
        command: &'a [OsString],
        allowed: &[Allowance],
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let signal = Arc::default();
        for number in family::stopping_signals() {
            signal_hook::flag::register_usize(number, Arc::clone(&signal), number as usize)?;
        }
        Ok(Self {
            command,
            allowed: allowed.iter().map(|it| it.to_string() + "\n").collect(),
            timeout,
            signal,
        })
    }

    pub(super) fn run(&self, spec: Spec, trace: Option<&Trace>) -> Result<Run> {
        remark(format_args!("busdma: running on {spec}"));
        let prepare = || {
            let folder = tempfile::Builder::new().prefix("busdma-check-").tempdir()?;
            report::seal(folder.path())?;
            io::Result::Ok((std::path::absolute(folder.path())?, folder))
        };
        let (folder, _removal) = prepare().context("cannot make a folder for the findings")?;
        let mut command = Command::new(&self.command[0]);
        command
            .args(&self.command[1..])
            .env("BUSDMA_MACHINE", spec.to_string())
            .env(report::FOLDER_VARIABLE, &folder)
            .env(report::ALLOW_VARIABLE, &self.allowed)
            .env(report::QUIET_VARIABLE, "1")
            .envs(trace.map(|_| (report::TRACE_VARIABLE, "1")))
            .stdin(Stdio::null())
            .stdout(io::stderr());
        let mut family = Family::start(&mut command)
            .with_context(|| BadInput(format!("cannot run {}", self.command[0].display())))?;
        let ending = self.supervise(&mut family);
        family.ask_to_end();
        if !within(GRACE, || family.living() == 0) {
            within(10 * GRACE, || family.kill() == 0);
        }
        let report = report::collect(&folder, trace).context("cannot read the findings")?;
        Ok(Run {
            spec,
            ending,
            lost_findings: report.damaged || !report::is_sealed(&folder),
            report,
        })
    }

    fn supervise(&self, family: &mut Family) -> Ending {
        let (started, limit) = (Instant::now(), self.timeout.unwrap_or(Duration::MAX));
        let signal = || self.signal.load(Relaxed) as c_int;
        within(limit, || signal() != 0 || family.status().is_some());
        let status = family.status();
        if signal() == 0 && status.is_some() && family.living() > 0 {
            remark("busdma: waiting for processes that the command left running");
            let rest = self
                .timeout
                .map_or(LINGER, |it| it.saturating_sub(started.elapsed()));
            within(rest, || signal() != 0 || family.living() == 0);
        }
        match (signal(), status, family.living()) {
            (0, None, _) => Ending::TimedOut(limit),
            (0, Some(status), 0) => Ending::Exited(status),
            (0, Some(_), left) => Ending::LeftRunning(left),
            (signal, ..) => Ending::Interrupted(signal),
        }
    }
}

/// Whether `done` comes true in time. Most runs are short, so it is asked often at first.
fn within(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() >= limit {
            return false;
        }
        thread::sleep(
            (start.elapsed() / 16).clamp(Duration::from_micros(200), Duration::from_millis(50)),
        );
    }
    true
}
