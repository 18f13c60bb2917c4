//! The C library as a user meets it: installed, and linked from outside the checkout.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{debian, install_c, shell};

const NEEDS: [(&str, &str); 3] = [
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("make", "make"),
    ("pkg-config", "pkg-config"),
];

pub(super) fn run(install: bool) -> Result<()> {
    let outside = tempfile::tempdir()?;
    let example = build_example(outside.path(), install)?;
    check_exports(&outside.path().join("lib"))?;
    for (program, machine, shared) in [
        ("e1000", "dma32", true),
        ("e1000-static", "noncoherent", false),
    ] {
        let program = example.join(program);
        let needs = shell::output(Command::new("readelf").arg("--dynamic").arg(&program))?;
        ensure!(
            needs.contains("libbusdma.so.1") == shared,
            "{} is linked wrongly",
            program.display()
        );
        let (verdict, log) = check(&program, machine)?;
        ensure!(
            verdict["failed_runs"] == 0 && verdict["findings"] == Value::Array(Vec::new()),
            "{log}{verdict:#}"
        );
        println!("ok the_e1000_driver_is_clean ({machine}, shared library: {shared})");
    }
    check_careless_twin(&example)
}

/// Installs in `prefix`, and builds a copy of the example from those files alone. Returns its folder.
pub(super) fn build_example(prefix: &Path, install: bool) -> Result<PathBuf> {
    debian::require(&NEEDS, install)?;
    install_c::install(prefix)?;
    let example = prefix.join("e1000");
    install_c::copy_tree(&shell::root().join("examples/e1000"), &example)?;
    make(&example, "all")?;
    Ok(example)
}

fn make(example: &Path, target: &str) -> Result<()> {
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

/// What `busdma check` says of `program`, and what that printed.
fn check(program: &Path, machine: &str) -> Result<(Value, String)> {
    let output = shell::cargo()
        .args([
            "run",
            "--quiet",
            "--package",
            "busdma-cli",
            "--",
            "check",
            "--json",
            "--machine",
            machine,
            "--",
        ])
        .arg(program)
        .output()?;
    let log = String::from_utf8_lossy(&output.stderr);
    let verdict: Value = serde_json::from_slice(&output.stdout).with_context(|| log.to_string())?;
    Ok((verdict, log.into_owned()))
}

/// A clean run means something only if the checker would have seen a mistake.
fn check_careless_twin(example: &Path) -> Result<()> {
    let driver = fs::read_to_string(example.join("if_em.c"))?;
    let line_of = |text| {
        driver
            .lines()
            .position(|line| line.contains(text))
            .map_or(0, |index| index + 1)
    };
    let load = format!("if_em.c:{}", line_of("fresh.map, fresh.m, &seg"));
    let sync = "bus_dmamap_sync(sc->rx.buffer_tag, fresh.map, BUS_DMASYNC_PREREAD);";
    fs::write(example.join("if_em.c"), driver.replace(sync, ""))?;
    make(example, "e1000")?;
    let (verdict, _) = check(&example.join("e1000"), "noncoherent")?;
    let mut findings = verdict["findings"].as_array().into_iter().flatten();
    ensure!(
        findings.any(|it| it["kind"] == "missing-preread" && it["location"] == load.as_str()),
        "no missing-preread at {load}: {verdict:#}"
    );
    println!("ok a_missing_sync_is_named_by_its_c_line");
    Ok(())
}
