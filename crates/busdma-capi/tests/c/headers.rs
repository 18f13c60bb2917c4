//! The headers compile alone and together, and declare just what the library exports.

use std::{collections::BTreeSet, fs, path::PathBuf, process::Command};

use crate::tools::{self, run, text};

const HOSTED_ONLY: [&str; 5] = [
    "busdma/pci.h",
    "busdma/sim.h",
    "busdma/space.h",
    "busdma/space_forms.h",
    "sys/bus.h",
];
const HOSTS: &str = "assert.h errno.h fcntl.h limits.h pthread.h sched.h setjmp.h signal.h stdio.h stdlib.h \
    string.h threads.h time.h unistd.h net/if.h sys/mman.h sys/param.h sys/queue.h sys/resource.h \
    sys/socket.h sys/types.h sys/uio.h sys/unistd.h sys/user.h sys/wait.h";

fn ours() -> Vec<String> {
    let include = tools::package().join("include");
    let folders = fs::read_dir(&include)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let paths = folders.flat_map(|folder| tools::files_in(&folder, "h"));
    paths
        .map(|path| path.strip_prefix(&include).unwrap().display().to_string())
        .collect()
}

fn including<'a>(name: &str, headers: impl IntoIterator<Item = &'a str>) -> PathBuf {
    let lines: String = headers
        .into_iter()
        .map(|header| format!("#include <{header}>\n"))
        .collect();
    let path = tools::scratch(&name.replace('/', "-"));
    fs::write(&path, lines + "extern int not_empty;\n").unwrap();
    path
}

fn compile_alone(compiler: &mut Command, suffix: &str, skipped: &[&str]) {
    let headers = ours()
        .into_iter()
        .filter(|header| !skipped.contains(&header.as_str()));
    let sources = headers.map(|header| including(&format!("{header}.{suffix}"), [&*header]));
    run(compiler
        .args([
            "-fsyntax-only",
            "-Wpedantic",
            "-Wshadow",
            "-Wcast-qual",
            "-Wundef",
        ])
        .args(sources));
}

#[test]
fn each_compiles_alone_as_c() {
    compile_alone(
        tools::c().args(["-Wconversion", "-Wstrict-prototypes"]),
        "c",
        &[],
    );
}

#[test]
fn each_compiles_alone_as_cxx() {
    compile_alone(&mut tools::cxx(), "cc", &[]);
}

#[test]
fn each_compiles_with_only_the_compilers_own_headers() {
    let own = text(&run(tools::c().arg("-print-file-name=include")).stdout);
    let flags = ["-ffreestanding", "-nostdinc", "-isystem", own.trim()];
    compile_alone(tools::c().args(flags), "free.c", &HOSTED_ONLY);
}

#[test]
fn all_compile_before_and_after_the_hosts() {
    let ours = ours();
    for (mut compiler, suffix, more) in [
        (tools::c(), "c", "stdatomic.h"),
        (tools::cxx(), "cc", "mutex thread"),
    ] {
        let (ours, hosts) = (
            ours.iter().map(String::as_str),
            HOSTS.split_whitespace().chain(more.split(' ')),
        );
        let before = including(
            &format!("before.{suffix}"),
            ours.clone().chain(hosts.clone()),
        );
        let after = including(&format!("after.{suffix}"), hosts.chain(ours));
        run(compiler
            .args(["-fsyntax-only", "-D_GNU_SOURCE"])
            .args([before, after]));
    }
}

#[test]
fn they_declare_just_what_the_library_exports() {
    let is_ours = |word: &&str| word.starts_with("busdma_") && !word.contains(['.', '-']);
    let headers = ours()
        .into_iter()
        .map(|it| fs::read_to_string(tools::package().join("include").join(it)).unwrap());
    let headers: String = headers.collect();
    let declarations = headers
        .lines()
        .filter(|line| line.starts_with("BUSDMA_API"));
    let names = declarations.filter_map(|line| line.split('(').next()?.rsplit([' ', '*']).next());
    let declared: BTreeSet<_> = names.filter(is_ours).collect();

    let symbols = text(
        &run(Command::new("readelf")
            .args(["--syms", "--wide"])
            .arg(tools::library()))
        .stdout,
    );
    let names = symbols.lines().filter_map(|line| line.rsplit(' ').next());
    let exported: BTreeSet<_> = names.filter(is_ours).chain(["busdma_host_init"]).collect();
    assert_eq!(declared, exported);
}
