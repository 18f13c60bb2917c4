//! `watch-cpu`, on a C program that is built in the ordinary way.

use std::{fs, path::PathBuf, process::Command, sync::LazyLock};

use crate::tools::{self, run, text};

fn source() -> PathBuf {
    tools::package().join("tests/watched/mistakes.c")
}

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let program = tools::scratch("watched");
    let mut compiler = tools::c();
    compiler
        .args(["-g", "-O2"])
        .arg(source())
        .arg(tools::library());
    run(compiler
        .args(["-Wl,--gc-sections", "-lpthread", "-ldl", "-lm", "-o"])
        .arg(&program));
    program
});

#[test]
fn each_mistake_is_laid_at_its_line_and_the_corrected_driver_is_clean() {
    let log = |twin| {
        let mut program = Command::new(&*PROGRAM);
        text(
            &run(program
                .arg(twin)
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
    assert_eq!((findings.len(), marks.clone().count()), (4, 4), "{log}");
    for (finding, (line, kind)) in findings.iter().zip(marks) {
        let place = format!("mistakes.c:{line}");
        assert!(
            finding[0].starts_with(&format!("error[{kind}]")) && finding[1].ends_with(&place),
            "{log}"
        );
    }
}

#[test]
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
