//! The verdict on all machines, for a person or as JSON.

use std::{
    collections::HashSet,
    io::{self, Write},
};

use busdma_sim::{Finding, Severity, report};
use serde_json::{Value, json};

use super::{coverage::Coverage, sarif, verdict::Row};
use crate::remark;

pub(super) struct Summary<'a> {
    rows: &'a [Row],
    coverage: &'a Coverage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Error,
    Warning,
    Allowed,
}

impl<'a> Summary<'a> {
    pub(super) fn new(rows: &'a [Row], coverage: &'a Coverage) -> Self {
        Self { rows, coverage }
    }

    pub(super) fn passes(&self) -> bool {
        self.total(|row| row.failures.len() as u64) == 0
            && self.findings(self.rows, Class::Error).is_empty()
            && !self.checked_nothing()
    }

    /// A run that starts no machine is skipped only if another shows that the command can start one.
    fn checked_nothing(&self) -> bool {
        self.total(|row| row.unchecked) == self.total(|row| row.runs)
    }

    fn total(&self, count: fn(&Row) -> u64) -> u64 {
        self.rows.iter().map(count).sum()
    }

    fn class(&self, finding: &Finding) -> Class {
        match finding.severity {
            _ if finding.allowed => Class::Allowed,
            Severity::Warning => Class::Warning,
            _ => Class::Error,
        }
    }

    fn findings(&self, rows: &[Row], class: Class) -> Vec<Finding> {
        let mut merged = Vec::new();
        let all = rows.iter().flat_map(|row| &row.findings);
        for finding in all.filter(|it| self.class(it) == class) {
            report::merge(&mut merged, finding.clone());
        }
        merged
    }

    /// A mistake counts once here, however many machines met it.
    fn distinct(&self, class: Class) -> Vec<Finding> {
        let (mut findings, mut seen) = (self.findings(self.rows, class), HashSet::new());
        findings.retain(|it| seen.insert((it.kind, it.location.clone())));
        findings
    }

    /// What to try next, if a run has failed and no finding says why.
    fn advice(&self) -> Option<String> {
        let failed = self
            .rows
            .iter()
            .find(|row| !row.failures.is_empty())?
            .machine;
        let levels = [
            (!failed.is_strict()).then_some(
                "--strict, for coherent memory's syncs, barriers and shared cache lines",
            ),
            (!failed.watches_cpu())
                .then_some("--watch-cpu, for early reads, freed buffers and unset bytes"),
        ];
        let levels = Vec::from_iter(levels.into_iter().flatten());
        let used_a_machine = self.rows.iter().any(|row| row.has_started_a_machine);
        (used_a_machine && !levels.is_empty() && self.findings(self.rows, Class::Error).is_empty())
            .then(|| {
                format!(
                    "A run failed with no finding. Try {}.",
                    levels.join("; or ")
                )
            })
    }

    pub(super) fn to_sarif(&self) -> Value {
        let findings = [Class::Error, Class::Warning, Class::Allowed].map(|it| self.distinct(it));
        let failures = self.rows.iter().flat_map(|row| &row.failures);
        let failures = failures.map(|(spec, why)| format!("the run on {spec} failed: {why}"));
        sarif::log(&findings.concat(), &Vec::from_iter(failures))
    }

    pub(super) fn print_json(&self, out: &mut impl Write) -> io::Result<()> {
        let unchecked = self.total(|row| row.unchecked);
        if unchecked != 0 {
            remark(format_args!(
                "busdma: {unchecked} run(s) never used a simulated machine, so nothing was checked there"
            ));
        }
        let entry = |machine: String, reason: &str| json!({ "machine": machine, "reason": reason });
        let (mut failures, mut skipped) = (Vec::new(), Vec::new());
        for row in self.rows {
            for (spec, why) in &row.failures {
                remark(format_args!("busdma: the run on {spec} failed: {why}"));
                failures.push(entry(spec.to_string(), why));
            }
            let skips = row.skips.iter().filter(|_| !self.checked_nothing());
            skipped.extend(skips.map(|why| entry(row.machine.to_string(), why)));
        }
        let summary = json!({
            "runs": self.total(|row| row.runs),
            "failed_runs": failures.len(),
            "unchecked_runs": unchecked,
            "skipped_runs": skipped.len(),
            "allowed": self.findings(self.rows, Class::Allowed).len(),
            "expected": self.total(|row| row.expected.len() as u64),
            "failures": failures,
            "skipped": skipped,
            "warnings": self.findings(self.rows, Class::Warning),
            "findings": self.findings(self.rows, Class::Error),
            "coverage": self.coverage.to_json(),
            "advice": self.advice(),
        });
        writeln!(out, "{summary}")
    }

    pub(super) fn print_table(&self, out: &mut impl Write) -> io::Result<()> {
        for class in [Class::Warning, Class::Error] {
            for finding in self.distinct(class) {
                writeln!(out, "{finding}\n")?;
            }
        }
        let names = self.rows.iter().map(|row| row.machine.to_string());
        let width = names
            .clone()
            .map(|it| it.len())
            .fold("machine".len(), usize::max);
        writeln!(out, "{:width$}  runs  result", "machine")?;
        for (name, row) in names.zip(self.rows) {
            writeln!(out, "{name:width$}  {:4}  {}", row.runs, self.result(row))?;
        }
        self.coverage.print(out)?;
        (self.advice().iter()).try_for_each(|advice| writeln!(out, "\n{advice}"))
    }

    fn result(&self, row: &Row) -> String {
        let count = |class| self.findings(std::slice::from_ref(row), class).len();
        let counted = |count: usize, what: &str| (count != 0).then(|| format!("{count} {what}"));
        let mut reasons: Vec<_> = row.failures.iter().map(|it| it.1.as_str()).collect();
        reasons.sort_unstable();
        reasons.dedup();
        let problems = [
            counted(count(Class::Error), "finding(s)"),
            counted(
                row.failures.len(),
                &format!("failed run(s) ({})", reasons.join("; ")),
            ),
            counted(
                row.unchecked as usize,
                "run(s) never used a simulated machine",
            )
            .filter(|_| self.checked_nothing()),
        ];
        let mut parts: Vec<_> = problems.into_iter().flatten().collect();
        let mut skipped = row.skips.len();
        if parts.is_empty() {
            parts.push(match row.skips.first() {
                _ if row.runs == 0 => "not run".into(),
                Some(why) if skipped as u64 == row.runs => {
                    skipped = 0;
                    format!("skipped ({why})")
                }
                _ => "clean".into(),
            });
        }
        let remarks = [
            counted(count(Class::Warning), "warning(s)"),
            counted(count(Class::Allowed), "allowed"),
            counted(row.expected.len(), "expected by the tests"),
            counted(skipped, "run(s) skipped").filter(|_| !self.checked_nothing()),
            counted(row.skipped_tests, "test(s) skipped"),
        ];
        parts.extend(remarks.into_iter().flatten());
        parts.join(", ")
    }
}
