//! What the runs on one machine come to.

use std::{ffi::c_int, process::ExitStatus};

use busdma_sim::{
    Finding, Spec,
    report::{self, Report},
};

use super::run::{Ending, Run};

/// The exit status by which a test says that it was skipped, as for Automake and Meson.
const SKIPPED: i32 = 77;

pub(super) struct Row {
    pub(super) machine: Spec,
    pub(super) runs: u64,
    /// The machine string of each run that failed, and why.
    pub(super) failures: Vec<(Spec, String)>,
    /// Why each run that did not test this machine did not.
    pub(super) skips: Vec<String>,
    /// How many of those started no machine at all, and did not say so.
    pub(super) unchecked: u64,
    /// Tests that skipped this machine, in runs where others used it.
    pub(super) skipped_tests: usize,
    /// Warnings too.
    pub(super) findings: Vec<Finding>,
    /// Those that a run took itself, and then passed.
    pub(super) expected: Vec<Finding>,
    pub(super) has_started_a_machine: bool,
    /// Whether no more runs are to follow, here or on other machines.
    pub(super) was_stopped: bool,
    /// The processes that did not call `exit` in the latest run with no failing allocation.
    vanished: u64,
}

impl Row {
    pub(super) fn new(machine: Spec) -> Self {
        Self {
            machine,
            runs: 0,
            failures: Vec::new(),
            skips: Vec::new(),
            unchecked: 0,
            skipped_tests: 0,
            findings: Vec::new(),
            expected: Vec::new(),
            has_started_a_machine: false,
            was_stopped: false,
            vanished: 0,
        }
    }

    pub(super) fn add(&mut self, mut run: Run) {
        let code = match run.ending {
            Ending::Exited(status) => status.code(),
            _ => None,
        };
        self.vanished = run.report.vanished;
        let passed = matches!(code, Some(0 | SKIPPED));
        if passed && !run.lost_findings {
            match code {
                Some(SKIPPED) => self.skips.push(format!("exit status {SKIPPED}")),
                _ => self.note_skips(&run.report),
            }
        }
        // A test that takes its findings may well have failed because of them.
        match passed {
            true => run
                .report
                .taken
                .drain(..)
                .for_each(|it| report::merge(&mut self.expected, it)),
            false => run.report.findings.append(&mut run.report.taken),
        }
        self.record(run, passed);
    }

    /// The command is meant to meet an error in this run, so its exit status says nothing.
    pub(super) fn add_faulted(&mut self, mut run: Run) {
        let Report {
            findings, taken, ..
        } = &mut run.report;
        let is_expected = |it: &Finding| {
            self.expected
                .iter()
                .any(|known| (known.kind, &known.location) == (it.kind, &it.location))
        };
        findings.extend(taken.drain(..).filter(|it| !is_expected(it)));
        let exited = matches!(run.ending, Ending::Exited(status) if status.code().is_some());
        // A shell or cargo exits with a status of its own when the driver has crashed.
        let fails = matches!(run.ending, Ending::Exited(status) if !status.success());
        if exited && fails && !run.lost_findings && run.report.vanished > self.vanished {
            let why = "a process of the command crashed, or called `_exit`";
            self.fail(&run, why);
        }
        self.record(run, exited);
    }

    fn record(&mut self, run: Run, passed: bool) {
        self.runs += 1;
        self.has_started_a_machine |= run.report.machines != 0;
        self.was_stopped |= matches!(run.ending, Ending::TimedOut(_) | Ending::Interrupted(_));
        if !passed {
            self.fail(&run, &describe(&run.ending));
        } else if run.lost_findings {
            let why = "findings could not be written to the temporary folder; is its disk full?";
            self.fail(&run, why);
        }
        for finding in run.report.findings {
            report::merge(&mut self.findings, finding);
        }
    }

    fn fail(&mut self, run: &Run, why: &str) {
        let calls = Vec::from_iter(run.report.failed_calls.iter().map(String::as_str));
        let why = match calls.is_empty() {
            true => why.into(),
            false => format!("{why}, after the call at {} was failed", calls.join(" or ")),
        };
        self.failures.push((run.spec, why));
    }

    fn note_skips(&mut self, report: &Report) {
        let name = self.machine.name();
        let started =
            report.machines as usize - report.names.iter().filter(|it| *it != name).count();
        let skipped: Vec<_> = report.skipped.iter().filter(|it| it.0 == name).collect();
        match skipped.first() {
            _ if report.machines == 0 => {
                self.unchecked += 1;
                self.skips
                    .push("the command never used a simulated machine".into());
            }
            None if started == 0 => self.skips.push("the tests chose other machines".into()),
            Some((_, reason)) if skipped.len() >= started => self.skips.push(reason.clone()),
            _ => self.skipped_tests = self.skipped_tests.max(skipped.len()),
        }
    }
}

fn signal_name(signal: c_int) -> String {
    signal_hook::low_level::signal_name(signal)
        .map_or_else(|| format!("signal {signal}"), String::from)
}

fn describe(ending: &Ending) -> String {
    match *ending {
        Ending::Exited(status) => describe_exit(status),
        Ending::LeftRunning(count) => format!("left {count} process(es) running, which were ended"),
        Ending::TimedOut(limit) => format!("timed out after {} s", limit.as_secs_f64()),
        Ending::Interrupted(signal) => format!("interrupted by {}", signal_name(signal)),
    }
}

fn describe_exit(status: ExitStatus) -> String {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        return format!("killed by {}", signal_name(signal));
    }
    status.to_string().replace(':', "")
}
