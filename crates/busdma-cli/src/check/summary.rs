//! The verdict on all machines, for a person or as JSON.

use std::io::{self, Write};

use busdma_sim::{
    Finding, Severity,
    report::{self, Allowance},
};
use serde_json::json;

use super::verdict::Row;
use crate::remark;

pub(super) struct Summary<'a> {
    rows: &'a [Row],
    allowances: &'a [Allowance],
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Error,
    Warning,
    Allowed,
}

impl<'a> Summary<'a> {
    pub(super) fn new(rows: &'a [Row], allowances: &'a [Allowance]) -> Self {
        Self { rows, allowances }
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
            _ if self.allowances.iter().any(|it| it.covers(finding)) => Class::Allowed,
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
        });
        writeln!(out, "{summary}")
    }

    pub(super) fn print_table(&self, out: &mut impl Write) -> io::Result<()> {
        for class in [Class::Warning, Class::Error] {
            // A mistake is shown once, however many machines met it.
            let mut shown = Vec::new();
            for finding in self.findings(self.rows, class) {
                let key = (finding.kind, finding.location.clone());
                if !shown.contains(&key) {
                    shown.push(key);
                    writeln!(out, "{finding}\n")?;
                }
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
        Ok(())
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
