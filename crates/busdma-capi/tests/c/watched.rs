//! `watch-cpu`, on a C program that is built in the ordinary way.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
    thread,
    time::Duration,
};

use busdma_sim::{Kind, report};

use crate::tools::{self, run, text};

fn source() -> PathBuf {
    tools::package().join("tests/watched/mistakes.c")
}

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| build(&source(), "watched"));

fn build(source: &Path, name: &str) -> PathBuf {
    let program = tools::scratch(name);
    let mut compiler = tools::c();
    compiler
        .args(["-g", "-O2"])
        .arg(source)
        .arg(tools::library());
    run(compiler
        .args(["-Wl,--gc-sections", "-lpthread", "-ldl", "-lm", "-o"])
        .arg(&program));
    program
}

#[test]
#[ignore = "needs Valgrind"]
fn each_mistake_is_laid_at_its_line_and_the_corrected_driver_is_clean() {
    let log = |twin| {
        let mut program = Command::new(&*PROGRAM);
        text(
            &run(program
                .arg(twin)
                .env("BUSDMA_EXIT_STATUS", "0")
                .env("BUSDMA_MACHINE", "dma32,strict,watch-cpu"))
            .stderr,
        )
    };
    assert_eq!(log("corrected"), "");

    let (log, source) = (log("mistaken"), fs::read_to_string(source()).unwrap());
    let marks = (1..).zip(source.lines()).filter_map(|(number, line)| {
        Some((number, line.split_once("/* finds ")?.1.strip_suffix(" */")?))
    });
    let findings: Vec<_> = log
        .split_terminator("\n\n")
        .map(|it| Vec::from_iter(it.lines()))
        .collect();
    assert_eq!((findings.len(), marks.clone().count()), (5, 5), "{log}");
    for (finding, (line, kind)) in findings.iter().zip(marks) {
        let place = format!("mistakes.c:{line}");
        assert!(
            finding[0].starts_with(&format!("error[{kind}]")) && finding[1].ends_with(&place),
            "{log}"
        );
    }
}

#[test]
#[ignore = "needs Valgrind"]
fn an_early_read_is_reported_though_the_program_aborts_or_spins_on_what_it_has_read() {
    let source = fs::read_to_string(source()).unwrap();
    let before = source
        .lines()
        .position(|it| it.ends_with("/* stops here */"));
    let place = format!("mistakes.c:{}", before.unwrap() + 1);
    let program = |ending| {
        let mut program = Command::new(&*PROGRAM);
        program.arg(ending).env("BUSDMA_MACHINE", "dma32,watch-cpu");
        program
    };
    let log = text(&program("abort").output().unwrap().stderr);
    assert!(
        log.contains("error[read-before-sync]") && log.contains(&place),
        "{log}"
    );

    // This is what `busdma check` would collect at its time-out.
    let folder = tools::scratch("spin");
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    let mut spinner = program("spin")
        .env(report::FOLDER_VARIABLE, &folder)
        .spawn()
        .unwrap();
    let found = (0..6000).find_map(|_| {
        thread::sleep(Duration::from_millis(100));
        report::collect(&folder, None).ok()?.findings.pop()
    });
    spinner.kill().unwrap();
    spinner.wait().unwrap();
    let found = found.unwrap();
    assert!(
        found.kind == Kind::ReadBeforeSync && found.location.ends_with(&place),
        "{found}"
    );
}

#[test]
#[ignore = "needs QEMU and Valgrind"]
fn an_early_read_is_seen_when_only_a_register_has_told_of_the_write() {
    let source = tools::package().join("tests/watched/slow_device.c");
    let program = build(&source, "slow_device");
    let log = |arguments: &[&str]| {
        let mut program = Command::new(&program);
        program
            .args(arguments)
            .env("BUSDMA_EXIT_STATUS", "0")
            .env("BUSDMA_MACHINE", "dma32,watch-cpu");
        text(&run(&mut program).stderr)
    };
    assert_eq!(log(&[]), "");
    let (log, source) = (log(&["mistaken"]), fs::read_to_string(source).unwrap());
    let before = source.lines().position(|it| it.contains("/* finds "));
    let place = format!("slow_device.c:{}", before.unwrap() + 1);
    assert!(
        log.contains("error[read-before-sync]") && log.contains(&place),
        "{log}"
    );
}

#[test]
#[ignore = "needs Valgrind"]
fn the_checker_itself_is_clean_under_valgrind_even_with_unset_buffers() {
    for machine in ["direct,strict", "noncoherent"] {
        let mut valgrind = Command::new("valgrind");
        valgrind
            .args([
                "--quiet",
                "--error-exitcode=1",
                "--leak-check=full",
                "--errors-for-leak-kinds=definite",
            ])
            .arg(&*PROGRAM);
        run(valgrind.arg("corrected").env("BUSDMA_MACHINE", machine));
    }
}

#[test]
#[ignore = "needs clang and Valgrind"]
fn clangs_debugging_information_is_read_or_the_way_out_is_named() {
    let (other, program) = (tools::scratch("other.c"), tools::scratch("by-clang"));
    fs::write(&other, "int other(int x) { return x; }").unwrap();
    let mut clang = Command::new("clang");
    clang
        .args(tools::c().get_args())
        .arg("-gdwarf-5")
        .args([source(), other, tools::library()]);
    run(clang
        .args(["-Wl,--gc-sections", "-lpthread", "-ldl", "-lm", "-o"])
        .arg(&program));
    let mut program = Command::new(program);
    let output = program
        .arg("corrected")
        .env("BUSDMA_MACHINE", "direct,watch-cpu")
        .output()
        .unwrap();
    let log = text(&output.stderr);
    assert!(
        output.status.success() || log.contains("-gdwarf-4"),
        "{log}"
    );
}
