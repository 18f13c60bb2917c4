//! The cases in `tests/suite`: a test here for each file there.

use std::{
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use busdma_sim::Spec;

use crate::tools::{self, text};

const SIGABRT: i32 = 6;

fn c_files(folder: &str) -> Vec<PathBuf> {
    let mut files = tools::files_in(&tools::package().join(folder), "c");
    files.retain(|path| !path.ends_with("rig.c"));
    files
}

/// The rig supplies `main`.
fn link(compiler: Command, folders: &[&str], name: &str) -> PathBuf {
    let mut sources: Vec<_> = folders.iter().copied().flat_map(c_files).collect();
    sources.push(tools::package().join("tests/suite/rig.c"));
    tools::link(compiler, &sources, name)
}

static SUITE: LazyLock<PathBuf> = LazyLock::new(|| link(tools::c(), &["tests/suite"], "suite"));

/// Says what went wrong, if anything did.
fn run_case(program: &Path, name: &str, machine: &str, panic: &str) -> Option<String> {
    let mut case = Command::new(program);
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

fn run_file(program: &Path, stem: &str) {
    let listing = text(&tools::run(&mut Command::new(program)).stdout);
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
                    .filter_map(|machine| run_case(program, name, machine, panic)),
            );
        }
    }
    assert_ne!(cases, 0, "{stem}.c has no cases");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

macro_rules! files {
    ($program:ident from $folder:literal: $($(#[$attribute:meta])* $stem:ident)*) => {
        $(#[test]
        $(#[$attribute])*
        fn $stem() {
            run_file(&$program, stringify!($stem));
        })*

        #[test]
        fn every_file_but_the_rig_is_run() {
            assert_eq!(c_files($folder).len(), [$(stringify!($stem)),*].len());
        }
    };
}

files! {
    SUITE from "tests/suite":
    values tags loads memory sources packets layouts unmapped deferral findings devices tables
    threads suspend sleep stalls witness daemons edition8 edition7 edition4
    #[ignore = "needs QEMU"] qemu
}
