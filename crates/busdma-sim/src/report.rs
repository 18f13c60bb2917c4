//! How a process tells `busdma check` what it found. Not a stable interface.
//!
//! The command names a folder in the environment. Each process appends a line of JSON to a file of its
//! own there as soon as it has something to say, so that a crash loses nothing.

use std::{
    env,
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    path::{Path, PathBuf},
    sync::LazyLock,
    time::SystemTime,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Finding, Trace};

/// Names the folder.
pub const FOLDER_VARIABLE: &str = "BUSDMA_REPORT";
/// If set, each process also writes a trace there.
pub const TRACE_VARIABLE: &str = "BUSDMA_REPORT_TRACE";

#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Started,
    /// Its count is that of the occurrences that have not been sent before.
    Found(Finding),
    /// The allocations and loads on one machine so far.
    Operations(u64),
}

fn own_file(extension: &str) -> Option<PathBuf> {
    // Process ids are used again within a long run.
    let nanos = SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_nanos());
    let name = format!("{}-{nanos}.{extension}", std::process::id());
    Some(Path::new(&env::var_os(FOLDER_VARIABLE)?).join(name))
}

fn warn(error: &io::Error) {
    eprintln!("busdma: cannot report to the folder in {FOLDER_VARIABLE}: {error}");
}

pub(crate) fn send(record: impl FnOnce() -> Record) {
    static FILE: LazyLock<Option<Mutex<File>>> = LazyLock::new(|| {
        File::create(own_file("jsonl")?)
            .inspect_err(warn)
            .ok()
            .map(Mutex::new)
    });
    if let Some(file) = &*FILE {
        let line = serde_json::to_string(&record()).expect("a record is plain data") + "\n";
        let _ = file.lock().write_all(line.as_bytes()).inspect_err(warn);
    }
}

pub(crate) fn trace() -> Option<Trace> {
    static TRACE: LazyLock<Option<Trace>> = LazyLock::new(|| {
        env::var_os(TRACE_VARIABLE)?;
        Trace::create(own_file("trace")?).inspect_err(warn).ok()
    });
    TRACE.clone()
}

/// What the processes of one run said.
#[derive(Debug, Default)]
pub struct Report {
    /// The machines that were started.
    pub machines: u64,
    /// The most allocations and loads on any one of them.
    pub operations: u64,
    /// The findings, merged.
    pub findings: Vec<Finding>,
}

/// Reads a run's folder, and adds its traces to `trace`. A line that a crash cut short is skipped.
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
        for line in BufReader::new(File::open(&path)?).split(b'\n') {
            let line = line?;
            match serde_json::from_slice(&line) {
                Ok(Record::Started) => report.machines += 1,
                Ok(Record::Operations(count)) => report.operations = report.operations.max(count),
                Ok(Record::Found(finding)) => merge(&mut report.findings, finding),
                Err(_) => {
                    let event = serde_json::from_slice::<serde_json::Value>(
                        line.strip_suffix(b",").unwrap_or(&line),
                    );
                    if let (Some(trace), Ok(event)) = (trace, event) {
                        trace.append(event);
                    }
                }
            }
        }
    }
    Ok(report)
}

/// Adds `finding`, or its count to the one of the same kind, place and machine name.
pub fn merge(findings: &mut Vec<Finding>, finding: Finding) {
    fn key(finding: &Finding) -> impl PartialEq {
        (
            finding.kind,
            &finding.location,
            finding.machine.split(',').next(),
        )
    }
    match findings
        .iter_mut()
        .find(|known| key(known) == key(&finding))
    {
        Some(known) => known.count = known.count.saturating_add(finding.count),
        None => findings.push(finding),
    }
}
