//! The side of `busdma check`.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, BufRead, BufReader},
    path::{Path, PathBuf},
};

use super::record::{EXITED, Record, SEAL};
use crate::{finding::Finding, trace::Trace};

/// What the processes of one run said.
#[derive(Debug, Default)]
pub struct Report {
    /// The machines that were started.
    pub machines: u64,
    /// The names of those that gave one.
    pub names: Vec<String>,
    /// The name of each that its test could not run on, and why.
    pub skipped: Vec<(String, String)>,
    /// The most allocations and loads on any one of them.
    pub operations: u64,
    /// The numbers of the first, second and last of those on each line of the driver.
    pub samples: BTreeSet<u64>,
    /// The findings and warnings that the program left alone, merged.
    pub findings: Vec<Finding>,
    /// Those that it took.
    pub taken: Vec<Finding>,
    /// Whether a record was cut short.
    pub damaged: bool,
    /// The processes that started a machine, and ended in another way than by `exit`.
    pub vanished: u64,
    /// The places of the calls that `fail-nth` failed.
    pub failed_calls: BTreeSet<String>,
    /// The programs that started a machine, and the places in C whose calls they made.
    pub programs: BTreeSet<PathBuf>,
    /// See `programs`.
    pub ran: BTreeSet<String>,
}

/// Prepares a run's folder.
///
/// # Errors
///
/// If it cannot be written.
pub fn seal(folder: &Path) -> io::Result<()> {
    File::create(folder.join(SEAL)).map(drop)
}

/// Whether every process could write what it had to say.
pub fn is_sealed(folder: &Path) -> bool {
    folder.join(SEAL).exists()
}

/// Reads a run's folder, and adds its traces to `trace`.
///
/// # Errors
///
/// If the folder cannot be read.
pub fn collect(folder: &Path, trace: Option<&Trace>) -> io::Result<Report> {
    let mut report = Report::default();
    let mut paths = fs::read_dir(folder)?
        .map(|entry| Ok(entry?.path()))
        .collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        let (file, extension) = (File::open(&path)?, path.extension().unwrap_or_default());
        report.damaged |= extension == "jsonl" && file.metadata()?.len() == 0;
        let machines = report.machines;
        for line in BufReader::new(file).split(b'\n') {
            let line = line?;
            if extension != "trace" {
                match serde_json::from_slice(&line) {
                    Ok(record) => report.add(record),
                    Err(_) => report.damaged = true,
                }
            } else if let Some(trace) = trace {
                // A trace that a crash cut short is still of use.
                let event = line.strip_suffix(b",").unwrap_or(&line);
                serde_json::from_slice::<serde_json::Value>(event)
                    .into_iter()
                    .for_each(|it| trace.append(it));
            }
        }
        let has_vanished = report.machines > machines && !path.with_extension(EXITED).exists();
        report.vanished += u64::from(has_vanished);
    }
    Ok(report)
}

impl Report {
    fn add(&mut self, record: Record) {
        match record {
            Record::StartedOn(name) => {
                self.machines += 1;
                self.names.push(name);
            }
            Record::Skipped(name, reason) => self.skipped.push((name, reason)),
            Record::Operations(count) => self.operations = self.operations.max(count),
            Record::Samples(numbers) => self.samples.extend(numbers),
            Record::Failed(place) => _ = self.failed_calls.insert(place),
            Record::Ran(place) => _ = self.ran.insert(place),
            Record::Program(path) => _ = self.programs.insert(path),
            Record::Found(finding) => merge(&mut self.findings, finding),
            Record::Taken(taken) => {
                self.findings.retain_mut(|known| {
                    if is_repeat(known, &taken) {
                        known.count = known.count.saturating_sub(taken.count);
                    }
                    known.count != 0
                });
                merge(&mut self.taken, taken);
            }
        }
    }
}

fn is_repeat(a: &Finding, b: &Finding) -> bool {
    (a.kind, a.severity, a.allowed, &a.location) == (b.kind, b.severity, b.allowed, &b.location)
        && a.machine.split(',').next() == b.machine.split(',').next()
}

/// Adds `finding`, or its count to the one of the same kind, place and machine name.
pub fn merge(findings: &mut Vec<Finding>, finding: Finding) {
    match findings.iter_mut().find(|known| is_repeat(known, &finding)) {
        Some(known) => known.count = known.count.saturating_add(finding.count),
        None => findings.push(finding),
    }
}
