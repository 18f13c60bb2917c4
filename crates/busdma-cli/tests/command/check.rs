use std::{env, fs};

use busdma::{
    Map, Tag, ToDevice,
    raw::{RawMap, SyncOps},
};
use busdma_sim::Machine;
use tempfile::TempDir;

use crate::*;

/// Checks this program's own `subject`.
fn check(options: &str, behaviour: &str) -> (i32, String, String) {
    let mut command = busdma(Path::new("."), &format!("check {options} --"));
    run(command
        .arg(env::current_exe().unwrap())
        .args(["--exact", "check::subject"])
        .env("BEHAVIOUR", behaviour))
}

/// By itself, a correct driver. The other tests run it in a process of its own, and have it misbehave.
#[test]
fn subject() -> Result<(), busdma::Error> {
    let behaviour = env::var("BEHAVIOUR").unwrap_or_default();
    let machine = Machine::from_env();
    let tag = Tag::builder(machine.tag()).max_size(64).build()?;
    if behaviour == "crash" {
        // SAFETY: nothing is loaded.
        let _ = unsafe { RawMap::new(&tag)?.sync(SyncOps::PREREAD) };
        std::process::abort();
    }
    let transfer = Map::new(&tag)?.load(vec![7_u8; 8], ToDevice)?;
    if behaviour == "leak on error" {
        Map::new(&tag)?;
    }
    assert_eq!(machine.dma().gather(transfer.segments()), Ok(vec![7; 8]));
    transfer.finish();
    Ok(())
}

#[test]
fn a_correct_driver_is_clean_on_all_seven_machines() {
    let folder = TempDir::new().unwrap();
    let trace = folder.path().join("trace");
    let (status, out, _) = check(&format!("--seeds 2 --trace {}", trace.display()), "");
    assert_eq!(
        (status, out.matches("   2  clean").count()),
        (0, 7),
        "{out}"
    );
    let trace = json(&fs::read_to_string(trace).unwrap());
    assert_eq!(
        trace
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["name"] == "device read")
            .count(),
        14
    );
}

#[test]
fn a_crash_keeps_its_findings() {
    let (status, out, _) = check("--machine isa --machine iommu --json", "crash");
    let report = json(&out);
    assert_eq!(
        (status, &report["runs"], &report["failed_runs"]),
        (1, &2.into(), &2.into())
    );
    let finding = &report["findings"][1];
    assert_eq!(
        (&finding["kind"], &finding["machine"]),
        (&"sync-unloaded".into(), &"iommu".into())
    );
    assert!(finding["location"].as_str().unwrap().contains("check.rs:"));
}

#[test]
fn failing_each_operation_finds_a_leak_on_an_error_path() {
    assert_eq!(check("--machine dma32", "leak on error").0, 0);
    assert_eq!(check("--machine dma32 --fail-each", "").0, 0);
    let (status, out, _) = check("--machine dma32 --fail-each", "leak on error");
    assert!(
        status == 1 && out.contains("error[leak]") && out.contains("dma32,fail-nth=4"),
        "{out}"
    );
}

#[test]
fn a_command_that_uses_no_machine_is_not_called_clean() {
    let (status, out, err) =
        run(busdma(Path::new("."), "check --machine direct --").args([BUSDMA, "--version"]));
    assert!(
        status == 1 && out.contains("never used a simulated machine") && !out.contains("clean")
    );
    assert!(
        err.contains(env!("CARGO_PKG_VERSION")),
        "its output goes to standard error"
    );
    assert_eq!(
        run(&mut busdma(Path::new("."), "check -- ./no-such-program")).0,
        2
    );
}
