use std::{
    env, fs,
    io::{BufRead, BufReader},
    process::Stdio,
    thread,
    time::Duration,
};

use busdma::{
    Map, Tag, ToDevice,
    raw::{RawMap, SyncOps},
};
use busdma_sim::Machine;
use tempfile::TempDir;

use crate::*;

/// Checks this program's own `subject`.
fn check(options: &str, behaviour: &str) -> (i32, String, String) {
    run(&mut check_script(options, "exec \"$@\"", behaviour))
}

/// Checks a shell script, in which `"$@"` runs `subject`.
fn check_script(options: &str, script: &str, behaviour: &str) -> Command {
    let mut command = busdma(Path::new("."), &format!("check {options} -- sh -c"));
    command
        .args([script, "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", "check::subject", "--nocapture"])
        .env("BEHAVIOUR", behaviour);
    command
}

/// By itself, a correct driver. The other tests run it in a process of its own, and have it misbehave.
#[test]
fn subject() -> Result<(), busdma::Error> {
    let behaviour = env::var("BEHAVIOUR").unwrap_or_default();
    let machine = match &*behaviour {
        "own machine" => Machine::new("isa".parse().unwrap()),
        _ => Machine::from_env(),
    };
    let tag = Tag::builder(machine.tag()).max_size(64).build()?;
    let sync_idle = |ops| {
        // SAFETY: nothing is loaded.
        _ = unsafe { RawMap::new(&tag).map(|map| map.sync(ops)) };
    };
    match &*behaviour {
        "skip" if machine.spec().name() == "isa" => machine.skip("too small"),
        "warning" | "own machine" => sync_idle(SyncOps::POSTREAD),
        "crash" | "hang" | "mistake" | "take" | "take and fail" => sync_idle(SyncOps::PREREAD),
        _ => {}
    }
    match &*behaviour {
        "crash" => std::process::abort(),
        "hang" => {
            println!("hanging as {}", std::process::id());
            thread::sleep(Duration::from_secs(600));
        }
        "take" => drop(machine.take_findings()),
        "take and fail" => assert_eq!(machine.take_findings(), []),
        _ => {}
    }
    let transfer = Map::new(&tag)?.load(vec![7_u8; 8], ToDevice)?;
    if behaviour == "leak on error" {
        Map::new(&tag)?;
    }
    if behaviour.ends_with("at an error") && Map::new(&tag).is_err() {
        match behaviour.starts_with("crash") {
            true => std::process::abort(),
            false => std::process::exit(1),
        }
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
    assert_eq!(report["failures"][0]["reason"], "killed by SIGABRT");
    assert!(finding["location"].as_str().unwrap().contains("check.rs:"));
}

#[test]
fn failing_each_operation_finds_a_leak_on_an_error_path() {
    assert_eq!(check("--machine dma32", "leak on error").0, 0);
    assert_eq!(check("--machine dma32 --fail-each", "").0, 0);
    for option in ["--fail-each", "--fail-each-line"] {
        let (status, out, _) = check(&format!("--machine dma32 {option}"), "leak on error");
        assert!(
            status == 1 && out.contains("error[leak]") && out.contains("dma32,fail-nth=4"),
            "{out}"
        );
    }
}

#[test]
fn a_crash_on_an_error_path_fails_even_behind_a_runner() {
    let behind_runner = |behaviour| {
        let options = "--machine dma32 --fail-each";
        run(&mut check_script(options, "\"$@\" || exit 101", behaviour))
    };
    assert_eq!(behind_runner("exit at an error").0, 0);
    let (status, out, _) = behind_runner("crash at an error");
    assert!(status == 1 && out.contains("crashed"), "{out}");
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

#[track_caller]
fn expect((status, out, err): (i32, String, String), wanted: i32, parts: &[&str]) {
    assert!(
        status == wanted && parts.iter().all(|it| out.contains(it)),
        "{status}\n{out}\n{err}"
    );
    assert!(status == 0 || !out.contains("clean"), "{out}");
}

#[test]
fn a_finding_that_a_test_takes_counts_only_if_the_run_fails() {
    expect(
        check("--machine isa", "take"),
        0,
        &["clean, 1 expected by the tests"],
    );
    expect(check("--machine isa --fail-each", "take"), 0, &["clean"]);
    expect(
        check("--machine isa", "take and fail"),
        1,
        &["error[sync-unloaded]", "exit status 101"],
    );
}

#[test]
fn a_warning_fails_only_a_strict_run_even_on_a_machine_that_the_test_chose() {
    expect(
        check("--machine isa", "warning"),
        0,
        &["warning[sync-unloaded]", "clean, 1 warning(s)"],
    );
    for behaviour in ["warning", "own machine"] {
        expect(
            check("--machine isa --strict", behaviour),
            1,
            &["error[sync-unloaded]"],
        );
    }
}

#[test]
fn an_allowed_finding_is_counted_and_fails_nothing() {
    let found = json(&check("--machine isa --json", "mistake").1);
    let place = found["findings"][0]["location"].as_str().unwrap();
    let line = place.rsplit(':').next().unwrap();
    let allowing = |what: &str| check(&format!("--machine isa --allow {what}"), "mistake");
    for place in ["", "@check.rs", &format!("@command/check.rs:{line}")] {
        expect(
            allowing(&format!("sync-unloaded{place}")),
            0,
            &["clean, 1 allowed"],
        );
    }
    for other in ["leak", "sync-unloaded@heck.rs", "sync-unloaded@check.rs:1"] {
        expect(allowing(other), 1, &["error[sync-unloaded]"]);
    }
    for wrong in ["sync", "leak@", "leak@a.c:x"] {
        assert_eq!(allowing(wrong).0, 2);
    }
}

#[test]
fn a_machine_that_the_tests_did_not_run_on_is_shown_as_skipped() {
    let both = "--machine isa --machine iommu";
    expect(
        check(both, "skip"),
        0,
        &["isa         1  skipped (too small)", "iommu       1  clean"],
    );
    expect(
        check(both, "own machine"),
        0,
        &["iommu       1  skipped (the tests chose other"],
    );
    for (status, why) in [(77, "exit status 77"), (0, "the command never used")] {
        let script = format!("[ $BUSDMA_MACHINE = isa ] && exit {status}; \"$@\"");
        expect(
            run(&mut check_script(both, &script, "")),
            0,
            &[&format!("skipped ({why}"), "clean"],
        );
    }
}

#[test]
fn findings_that_cannot_be_written_fail_the_run() {
    // The first machine is reported in full, and the second meets a full disk.
    let script = "BEHAVIOUR= \"$@\"; trap '' XFSZ; ulimit -f 0; \"$@\"; exit 0";
    let outcome = run(&mut check_script("--machine isa", script, "mistake"));
    expect(outcome, 1, &["findings could not be written"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_child_that_outlives_the_command_is_waited_for_and_then_ended() {
    let late = "BEHAVIOUR= \"$@\"; (sleep 0.3; setsid \"$@\") &";
    expect(
        run(&mut check_script(
            "--machine isa --timeout 600",
            late,
            "mistake",
        )),
        1,
        &["error[sync-unloaded]"],
    );

    let outcome = run(&mut check_script(
        "--machine isa",
        "setsid sleep 600 & echo \"child $!\"",
        "",
    ));
    let child = outcome
        .2
        .lines()
        .find_map(|line| line.strip_prefix("child "))
        .unwrap();
    assert!(!Path::new("/proc").join(child).exists());
    expect(outcome, 1, &["left 1 process(es) running"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_signal_ends_the_processes_prints_the_findings_and_leaves_no_files() {
    use rustix::process::{Pid, Signal, kill_process};

    for (signal, name) in [(Signal::INT, "SIGINT"), (Signal::TERM, "SIGTERM")] {
        let folder = TempDir::new().unwrap();
        let mut command = check_script("", "trap '' TERM; setsid \"$@\" & wait", "hang");
        command
            .env("TMPDIR", folder.path())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut busdma = command.spawn().unwrap();
        let mut log = BufReader::new(busdma.stderr.take().unwrap()).lines();
        let subject =
            log.find_map(|line| Some(line.unwrap().split_once("hanging as ")?.1.to_owned()));
        kill_process(Pid::from_child(&busdma), signal).unwrap();

        let output = busdma.wait_with_output().unwrap();
        let outcome = (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
            String::new(),
        );
        expect(
            outcome,
            1,
            &[
                "error[sync-unloaded]",
                &format!("interrupted by {name}"),
                "0  not run",
            ],
        );
        assert!(!Path::new("/proc").join(subject.unwrap()).exists());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}

#[test]
fn a_run_that_takes_too_long_stops_the_check() {
    let outcome = run(&mut check_script("--timeout 0.2", "exec sleep 600", ""));
    expect(outcome, 1, &["timed out after 0.2 s", "0  not run"]);
    assert_eq!(check("--timeout 0", "").0, 2);
}

#[test]
fn watching_the_cpu_names_the_package_that_it_needs() {
    let (status, _, err) =
        run(busdma(Path::new("."), "check --watch-cpu -- /bin/true").env("PATH", "/nowhere"));
    assert!(status == 2 && err.contains("package `valgrind`"), "{err}");
}

#[test]
fn a_finding_is_printed_once_and_can_be_allowed_by_a_caller() {
    let (status, out, log) = check("--machine isa --machine iommu", "mistake");
    assert_eq!(
        (
            status,
            (out.clone() + &log).matches("error[sync-unloaded]").count()
        ),
        (1, 1)
    );
    assert!(
        out.contains("called from") && !out.contains("Try --strict"),
        "{out}"
    );
    for (function, status) in [("subject", 0), ("check::subject", 0), ("ject", 1)] {
        let options = format!("--machine isa --allow sync-unloaded@{function}");
        assert_eq!(check(&options, "mistake").0, status, "{function}");
    }
}

#[test]
fn sarif_has_each_finding_at_its_line() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("findings.sarif");
    let (_, out, _) = check(
        &format!(
            "--json --machine isa --machine iommu --sarif {}",
            path.display()
        ),
        "mistake",
    );
    let results = &json(&fs::read_to_string(path).unwrap())["runs"][0]["results"];
    let [result] = &results.as_array().unwrap()[..] else {
        panic!("{results}")
    };
    let place = &result["locations"][0]["physicalLocation"];
    let place = format!(
        "{}:{}",
        place["artifactLocation"]["uri"].as_str().unwrap(),
        place["region"]["startLine"]
    );
    assert_eq!(
        (&result["ruleId"], &json(&out)["findings"][0]["location"]),
        (&"sync-unloaded".into(), &place.into())
    );
    assert_eq!(check("--sarif /no/such/folder/it", "").0, 2);
}

#[test]
fn a_failure_with_no_finding_names_the_failed_call_and_the_levels_to_try() {
    let (status, out, _) = check("--machine isa --strict --fail-each", "crash at an error");
    assert!(
        status == 1 && out.contains("after the call at crates/busdma-cli/tests/command/check.rs:"),
        "{out}"
    );
    assert!(
        out.contains("Try --watch-cpu") && !out.contains("--strict"),
        "{out}"
    );
}
