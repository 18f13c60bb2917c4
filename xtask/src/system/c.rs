//! The C library as a user meets it: installed, and linked from outside the checkout.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{disk, mutations};
use crate::{debian, install_c, install_kit, shell};

const NEEDS: [(&str, &str); 3] = [
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("make", "make"),
    ("pkg-config", "pkg-config"),
];

pub(super) fn run(install: bool) -> Result<()> {
    let outside = tempfile::tempdir()?;
    let example = build_example(outside.path(), install)?;
    check_exports(&outside.path().join("lib"))?;
    install_kit::make("check", outside.path())?;
    for (program, machine, shared) in [
        ("e1000", "dma32", true),
        ("e1000-static", "noncoherent,strict", false),
    ] {
        let program = example.join(program);
        let needs = shell::output(Command::new("readelf").arg("--dynamic").arg(&program))?;
        ensure!(
            needs.contains("libbusdma.so.2") == shared,
            "{} is linked wrongly",
            program.display()
        );
        let (verdict, log) = check_with(&program, machine, &["e1000"])?;
        ensure!(
            verdict["failed_runs"] == 0 && verdict["findings"] == Value::Array(Vec::new()),
            "{log}{verdict:#}"
        );
        println!("ok the_e1000_driver_is_clean ({machine}, shared library: {shared})");
    }
    shell::run(&mut Command::new(build_interrupts(outside.path())?))?;
    check_error_paths(&example.join("e1000"))?;
    disk::run(outside.path())?;
    mutations::run(&example)?;
    check_careless_twin(&example)
}

/// Installs in `prefix`, and builds a copy of the example from those files alone. Returns its folder.
pub(super) fn build_example(prefix: &Path, install: bool) -> Result<PathBuf> {
    debian::require(&NEEDS, install)?;
    install_c::install(prefix)?;
    install_kit::install(prefix)?;
    let example = prefix.join("e1000");
    install_c::copy_tree(&shell::root().join("examples/e1000"), &example)?;
    make(&example, "all")?;
    Ok(example)
}

/// Builds the test of each kind of interrupt, from the files that are installed in `prefix`.
pub(super) fn build_interrupts(prefix: &Path) -> Result<PathBuf> {
    let program = prefix.join("interrupts");
    let flags = shell::output(
        Command::new("pkg-config")
            .args(["--static", "--cflags", "--libs", "busdma-freebsd"])
            .env("PKG_CONFIG_PATH", "lib/pkgconfig")
            .arg("--define-variable=prefix=.")
            .current_dir(prefix),
    )?;
    shell::run(
        install_c::tool("CC", "cc")
            .current_dir(prefix)
            .arg(shell::root().join("xtask/vfio-guest/interrupts.c"))
            .args(flags.split_whitespace().map(|flag| match flag {
                "-lbusdma" => "-l:libbusdma.a",
                _ => flag,
            }))
            .arg("-o")
            .arg(&program),
    )?;
    Ok(program)
}

pub(super) fn make(example: &Path, target: &str) -> Result<()> {
    shell::run(
        Command::new("make")
            .args(["--silent", "--always-make", target])
            .current_dir(example)
            .env("PKG_CONFIG_PATH", example.join("../lib/pkgconfig")),
    )
}

fn check_exports(lib: &Path) -> Result<()> {
    for library in ["libbusdma.so", "libbusdma.a", "libbusdma-freestanding.a"] {
        let table = if library.ends_with(".so") {
            "--dynamic"
        } else {
            "--extern-only"
        };
        let mut nm = Command::new("nm");
        let names = shell::output(
            nm.args([table, "--defined-only", "-j"])
                .arg(lib.join(library)),
        )?;
        let stray = names
            .lines()
            .find(|name| !name.to_lowercase().starts_with("busdma_"));
        ensure!(
            stray.is_none() && names.contains("busdma_load"),
            "{library} exports {stray:?}"
        );
    }
    println!("ok the_libraries_export_only_their_own_names");
    Ok(())
}

/// What `busdma check` says of the Ethernet test's plain steps, and what that printed.
fn check(program: &Path, machine: &str) -> Result<(Value, String)> {
    check_with(program, machine, &["-p", "e1000"])
}

pub(super) fn check_with(
    program: &Path,
    machine: &str,
    arguments: &[&str],
) -> Result<(Value, String)> {
    let output = Command::new(shell::build_command()?)
        .args(["check", "--json", "--machine", machine, "--"])
        .arg(program)
        .args(arguments)
        .output()?;
    let log = String::from_utf8_lossy(&output.stderr);
    let verdict: Value = serde_json::from_slice(&output.stdout).with_context(|| log.to_string())?;
    Ok((verdict, log.into_owned()))
}

/// The failures fall in the first card's attach, in the second's, and as the first comes up.
fn check_error_paths(program: &Path) -> Result<()> {
    for nth in [5, 100, 170] {
        let (verdict, log) = check(program, &format!("direct,fail-nth={nth}"))?;
        ensure!(
            log.contains("FAILED frames_pass") && verdict["findings"] == Value::Array(Vec::new()),
            "{log}{verdict:#}"
        );
    }
    println!("ok the_e1000_driver_leaks_nothing_after_a_failure");
    Ok(())
}

/// A clean run means something only if the checker would have seen a mistake.
fn check_careless_twin(example: &Path) -> Result<()> {
    // What is left out, the finding that follows, and the line that it names.
    const MISTAKES: [(&str, &str, &str); 3] = [
        (
            "bus_dmamap_sync(sc->rx.buffer_tag, fresh.map, BUS_DMASYNC_PREREAD);",
            "missing-preread",
            "fresh.map, fresh.m, &seg",
        ),
        ("ifmedia_removeall(&sc->media);", "leak", "ifmedia_add("),
        (
            "m_freem(em_reclaim(&sc->rx, &sc->rx.buffers[slot], BUS_DMASYNC_POSTREAD));",
            "leak",
            "m_getcl(",
        ),
    ];
    let driver = fs::read_to_string(example.join("if_em.c"))?;
    let careless = MISTAKES.iter().fold(driver.clone(), |text, (call, ..)| {
        // An inner call still runs, and only its result is dropped.
        text.replace(call, call.strip_prefix("m_freem").unwrap_or_default())
    });
    fs::write(example.join("if_em.c"), careless)?;
    make(example, "e1000")?;
    let (verdict, _) = check(&example.join("e1000"), "direct")?;
    for (_, kind, named) in MISTAKES {
        let index = driver.lines().position(|line| line.contains(named));
        let place = format!("if_em.c:{}", index.context(named)? + 1);
        let mut findings = verdict["findings"].as_array().into_iter().flatten();
        ensure!(
            findings.any(|it| it["kind"] == kind && it["location"] == place.as_str()),
            "no {kind} at {place}: {verdict:#}"
        );
    }
    println!("ok a_missing_sync_and_leaks_are_named_by_their_c_lines");
    Ok(())
}
