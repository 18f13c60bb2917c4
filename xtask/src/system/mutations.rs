//! Each sync of the C example is removed or swapped in turn. A change that breaks traffic must be found,
//! and so must any change to a PRE sync, even on the coherent rings, where it breaks nothing.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::c::make;
use crate::{install_c, shell};

const DRIVER: &str = "if_em.c";
const SYNC: &str = "bus_dmamap_sync(";
const OPERATION: &str = "BUS_DMASYNC_";
/// Enough for a finding. A run without one is repeated with no limit.
const SECONDS: &str = "12";

struct Mutant {
    what: String,
    of_a_pre_sync: bool,
    source: String,
}

struct Verdict {
    passes_frames: bool,
    kinds: Vec<String>,
}

/// `example` is a copy of the example, beside an installed library.
pub(super) fn run(example: &Path) -> Result<()> {
    shell::build_command()?;
    let mutants = mutants(&fs::read_to_string(example.join(DRIVER))?);
    let built = mutants
        .iter()
        .enumerate()
        .map(|(index, it)| build(example, index, it));
    let programs: Vec<_> = built.collect::<Result<_>>()?;
    // They mostly wait for the cards.
    let verdicts: Vec<_> = thread::scope(|scope| {
        let runs: Vec<_> = programs
            .iter()
            .map(|it| scope.spawn(|| check(it, &["--timeout", SECONDS])))
            .collect();
        runs.into_iter()
            .map(|run| run.join().expect("a check panicked"))
            .collect()
    });
    let mut found = 0;
    for ((mutant, program), verdict) in mutants.iter().zip(&programs).zip(verdicts) {
        let verdict = match verdict? {
            Verdict {
                passes_frames: false,
                kinds,
            } if kinds.is_empty() => check(program, &[])?,
            decided => decided,
        };
        let must_be_found = mutant.of_a_pre_sync || !verdict.passes_frames;
        ensure!(
            !must_be_found || !verdict.kinds.is_empty(),
            "{} gives no finding (frames pass: {})",
            mutant.what,
            verdict.passes_frames
        );
        found += usize::from(!verdict.kinds.is_empty());
        println!("   {}: {:?}", mutant.what, verdict.kinds);
    }
    ensure!(
        mutants.iter().any(|it| it.of_a_pre_sync) && found < mutants.len(),
        "the driver has no PRE sync to change, or even a harmless change gives a finding"
    );
    println!(
        "ok every_change_of_a_sync_that_breaks_traffic_is_found ({found} of {} give a finding)",
        mutants.len()
    );
    Ok(())
}

/// Each call is taken out. Each expression of operations has PRE and POST swapped, and then READ and WRITE.
fn mutants(driver: &str) -> Vec<Mutant> {
    let mut mutants = Vec::new();
    let mut add = |at: usize, len: usize, new: &str, what: &str| {
        let line = driver[..at].lines().count();
        let call = driver[at..].split(';').next().unwrap_or_default();
        mutants.push(Mutant {
            of_a_pre_sync: call.contains(&format!("{OPERATION}PRE")),
            what: format!("{DRIVER}:{line} {what}"),
            source: [&driver[..at], new, &driver[at + len..]].concat(),
        });
    };
    for (at, _) in driver.match_indices(SYNC) {
        add(at, 0, "while (0) ", "removed");
    }
    for (at, _) in driver.match_indices(OPERATION) {
        let is_part = |it: char| it.is_ascii_uppercase() || "_| ".contains(it);
        let old = driver[at..]
            .split(|it| !is_part(it))
            .next()
            .unwrap_or_default();
        let begins = !driver[..at].trim_end().ends_with('|');
        for [a, b] in [["PRE", "POST"], ["READ", "WRITE"]] {
            if begins && !(old.contains(a) && old.contains(b)) {
                let new = if old.contains(a) {
                    old.replace(a, b)
                } else {
                    old.replace(b, a)
                };
                add(
                    at,
                    old.len(),
                    &new,
                    &format!("as {}", new.replace(OPERATION, "")),
                );
            }
        }
    }
    mutants
}

fn build(example: &Path, index: usize, mutant: &Mutant) -> Result<PathBuf> {
    let folder = example.with_file_name(format!("mutant-{index}"));
    install_c::copy_tree(&shell::root().join("examples/e1000"), &folder)?;
    fs::write(folder.join(DRIVER), &mutant.source)?;
    make(&folder, "e1000")?;
    Ok(folder.join("e1000"))
}

fn check(program: &Path, options: &[&str]) -> Result<Verdict> {
    let output = Command::new(shell::target_dir().join("debug/busdma"))
        .args(["check", "--json", "--strict", "--machine", "noncoherent"])
        .args(options)
        .arg("--")
        .arg(program)
        .args(["-p", "-n", "20", "e1000"])
        // A run then fails only if its traffic does.
        .env("BUSDMA_EXIT_STATUS", "0")
        .output()?;
    let log = String::from_utf8_lossy(&output.stderr);
    let report: Value = serde_json::from_slice(&output.stdout).with_context(|| log.to_string())?;
    let findings = report["findings"].as_array().into_iter().flatten();
    let mut kinds: Vec<_> = findings
        .filter_map(|it| Some(it["kind"].as_str()?.to_owned()))
        .collect();
    kinds.sort();
    kinds.dedup();
    Ok(Verdict {
        passes_frames: report["failed_runs"] == 0,
        kinds,
    })
}
