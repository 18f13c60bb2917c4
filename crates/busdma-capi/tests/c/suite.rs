//! The cases in `tests/suite`: a test here for each file there.

use std::{os::unix::process::ExitStatusExt, path::PathBuf, process::Command, sync::LazyLock};

use busdma_sim::Spec;

use crate::tools::{self, text};

const SIGABRT: i32 = 6;

fn c_files() -> Vec<PathBuf> {
    tools::files_in(&tools::package().join("tests/suite"), "c")
}

static SUITE: LazyLock<PathBuf> = LazyLock::new(|| tools::link(tools::c(), &c_files(), "suite"));

/// Says what went wrong, if anything did.
fn run_case(name: &str, machine: &str, panic: &str) -> Option<String> {
    let mut case = Command::new(&*SUITE);
    // Unlike the Rust tests, none of these leaks on purpose.
    case.env(
        "ASAN_OPTIONS",
        "allocator_may_return_null=1:detect_stack_use_after_return=1",
    );
    let output = case
        .arg(name)
        .env("BUSDMA_MACHINE", machine)
        .env_remove("BUSDMA_REPORT")
        .output()
        .unwrap();
    let log = text(&output.stderr);
    let passed = match panic {
        "" => output.status.success() && !log.contains("error["),
        _ => output.status.signal() == Some(SIGABRT) && log.contains(panic),
    };
    println!(
        "{} {name} on {machine}",
        if passed { "ok" } else { "FAILED" }
    );
    (!passed).then(|| format!("{name} on {machine}: {}\n{log}", output.status))
}

fn run_file(stem: &str) {
    let listing = text(&tools::run(&mut Command::new(&*SUITE)).stdout);
    let (mut cases, mut failures) = (0, Vec::new());
    for line in listing.lines() {
        let [file, name, machine, panic] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("not a case: {line}");
        };
        if file.ends_with(&format!("/{stem}.c")) {
            let machines = match machine {
                "*" => Spec::all().map(|spec| spec.name()).collect(),
                one => vec![one],
            };
            cases += 1;
            failures.extend(
                machines
                    .iter()
                    .filter_map(|machine| run_case(name, machine, panic)),
            );
        }
    }
    assert_ne!(cases, 0, "{stem}.c has no cases");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

macro_rules! files {
    ($($(#[$attribute:meta])* $stem:ident)*) => {
        $(#[test]
        $(#[$attribute])*
        fn $stem() {
            run_file(stringify!($stem));
        })*

        #[test]
        fn every_file_but_the_rig_is_run() {
            assert_eq!(c_files().len() - 1, [$(stringify!($stem)),*].len());
        }
    };
}

files! {
    values tags loads memory sources layouts unmapped deferral findings devices
    threads suspend sleep daemons edition8 edition7 edition4
    #[ignore = "needs QEMU"] qemu
}
