//! Missing barriers and early reads, in a C program that is built as `busdma-instrumented` says.

use std::{fs, path::PathBuf, process::Command};

use crate::tools::{self, run, text};

fn source() -> PathBuf {
    tools::package().join("tests/watched/order.c")
}

/// The module's flags, but for those that name installed files.
fn flags(field: &str) -> Vec<&'static str> {
    let mut lines = include_str!("../../instrumented/flags").lines();
    let words = lines
        .find_map(|it| it.strip_prefix(field))
        .unwrap()
        .split_whitespace();
    words
        .filter(|it| !it.contains("${prefix}") && !it.starts_with("-l"))
        .collect()
}

fn build(mut compiler: Command, name: &str, is_instrumented: bool) -> PathBuf {
    let (program, hooks) = (tools::scratch(name), tools::scratch(&format!("{name}.o")));
    if is_instrumented {
        let source = tools::package().join("instrumented/hooks.c");
        run(tools::c()
            .args(["-O2", "-c"])
            .arg(source)
            .arg("-o")
            .arg(&hooks));
        compiler
            .args(flags("Cflags:"))
            .args(flags("Libs:"))
            .arg(hooks);
    }
    compiler
        .args(["-g", "-O2"])
        .arg(source())
        .arg(tools::library());
    run(compiler
        .args(["-Wl,--gc-sections", "-lpthread", "-ldl", "-lm", "-o"])
        .arg(&program));
    program
}

/// Each mistake must give one finding, at the line that is marked with its name.
fn check(program: PathBuf, mistakes: &[(&str, &str, &str)]) {
    let log = |arguments: &[&str], machine: &str| {
        let mut command = Command::new(&program);
        command.args(arguments).env("BUSDMA_MACHINE", machine);
        text(&run(command.env("BUSDMA_EXIT_STATUS", "0")).stderr)
    };
    for machine in ["direct", "direct,strict", "noncoherent,strict"] {
        assert_eq!(
            log(&["none"], machine) + &log(&["none", "suspends"], machine),
            ""
        );
    }
    let source = fs::read_to_string(source()).unwrap();
    for (mistake, machine, kind) in mistakes {
        let line = 1 + source
            .lines()
            .position(|it| it.ends_with(&format!("/* {mistake} */")))
            .unwrap();
        let log = log(&[mistake], machine);
        assert!(
            log.matches("error[").count() == 1
                && log.starts_with(&format!("error[{kind}]"))
                && log.contains(&format!("order.c:{line}\n")),
            "{mistake}: {log}"
        );
    }
}

const MISTAKES: [(&str, &str, &str); 3] = [
    ("mark too early", "direct,strict", "missing-barrier"),
    ("field too early", "direct,strict", "missing-barrier"),
    ("copy too early", "dma32", "read-before-sync"),
];

#[test]
fn a_mark_that_can_pass_its_fields_is_found_in_an_ordinary_build() {
    check(build(tools::c(), "order", false), &MISTAKES[..1]);
}

#[test]
fn an_instrumented_build_also_shows_the_reads() {
    check(build(tools::c(), "order-instrumented", true), &MISTAKES);
}

#[test]
#[ignore = "needs clang"]
fn so_does_one_by_clang() {
    let mut clang = Command::new("clang");
    clang.args(tools::c().get_args());
    check(build(clang, "order-clang", true), &MISTAKES);
}
