//! The release's own C tests, built with its headers and run on today's shared library.

use std::{
    fs,
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Result, bail, ensure};

use super::RELEASE;
use crate::{debian, install_c, shell};

/// The release's cases that assert a result which was wrong, each with the reason. They are not run.
const CORRECTED: &[(&str, &str)] = &[(
    "wrong_syncs_are_laid_at_the_sync",
    "a POST sync of an idle map is harmless, and is now a warning",
)];

/// What the release's programs ask the dynamic linker for.
const SONAME: &str = "libbusdma.so.1";
const SYMBOL_VERSION: &str = "BUSDMA_1";

const MACHINES: &str = "direct dma32 isa offset noncoherent iommu encrypted";
const SIGABRT: i32 = 6;

struct Case<'a> {
    name: &'a str,
    machine: &'a str,
    /// Part of the message that it must panic with, or empty.
    panic: &'a str,
}

pub(super) fn check(release: &Path, scratch: &Path, install: bool) -> Result<()> {
    debian::require(&[("qemu-system-x86_64", "qemu-system-x86")], install)?;
    let (package, today) = (release.join("crates/busdma-capi"), scratch.join("today"));
    let (headers, library) = (package.join("include"), today.join("lib"));
    let sources = files_in(&package.join("tests/suite"), "c")?;
    install_c::install(&today)?;

    shell::run(
        cc(&today.join("include"))
            .arg("-fsyntax-only")
            .args(&sources),
    )?;
    println!("ok the C tests of {RELEASE} compile with today's headers");

    let stand_in = scratch.join("stand-in");
    let suite = build_suite(&headers, &sources, &stand_in)?;
    let listing = shell::output(Command::new(&suite).env("LD_LIBRARY_PATH", &library))?;
    let cases = parse(&listing)?;
    let is_corrected = |case: &&Case<'_>| CORRECTED.iter().any(|(name, _)| *name == case.name);
    for (name, reason) in CORRECTED {
        let exists = cases.iter().any(|case| case.name == *name);
        ensure!(exists, "{RELEASE} has no case {name}");
        println!("not run: {name}: {reason}");
    }
    let kept: Vec<_> = cases.iter().filter(|case| !is_corrected(case)).collect();
    let mut failures = Vec::new();
    for case in &kept {
        failures.extend(case.fault(&suite, &library)?);
    }
    ensure!(
        failures.is_empty(),
        "breaks {RELEASE}:\n{}",
        failures.join("\n")
    );
    println!("ok {} runs of them pass on today's {SONAME}", kept.len());

    let control = Case {
        name: "msleep_takes_the_mutex_back_unless_told_to_drop_it",
        machine: "direct",
        panic: "",
    };
    let fault = control.fault(&suite, &stand_in)?;
    ensure!(
        fault.is_some_and(|fault| fault.contains("expected")),
        "a library that does nothing was not found out"
    );
    println!("ok a_library_that_does_nothing_is_refused");
    Ok(())
}

fn cc(headers: &Path) -> Command {
    let mut cc = install_c::tool("CC", "cc");
    cc.args(["-std=c11", "-Wall", "-Werror", "-I"]).arg(headers);
    cc
}

fn files_in(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(files_in(&path, extension)?);
        } else if path.extension().is_some_and(|it| it == extension) {
            files.push(path);
        }
    }
    Ok(files)
}

/// The functions of the hosted library that `headers` declare.
fn declared_functions(headers: &Path) -> Result<Vec<String>> {
    let mut functions = Vec::new();
    for header in files_in(headers, "h")? {
        let text = fs::read_to_string(header)?;
        let declarations = text.lines().filter(|line| line.starts_with("BUSDMA_API"));
        let names = declarations.filter_map(|it| it.split('(').next()?.rsplit([' ', '*']).next());
        let hosted =
            names.filter(|name| name.starts_with("busdma_") && *name != "busdma_host_init");
        functions.extend(hosted.map(String::from));
    }
    Ok(functions)
}

/// Links the suite against a stand-in for the released library, with its names and empty functions,
/// so that nothing of today's is built in. The program starts only on a library that has them all.
fn build_suite(headers: &Path, sources: &[PathBuf], folder: &Path) -> Result<PathBuf> {
    let functions = declared_functions(headers)?;
    fs::create_dir(folder)?;
    let write = |file: &str, line: fn(&String) -> String| {
        fs::write(
            folder.join(file),
            functions.iter().map(line).collect::<String>(),
        )
    };
    write("empty.c", |it| format!("long {it}(void) {{ return 0; }}\n"))?;
    write("uses.c", |it| {
        format!("long {it}(void), (*use_{it})(void) = {it};\n")
    })?;
    fs::write(
        folder.join("exports"),
        format!("{SYMBOL_VERSION} {{ *; }};"),
    )?;
    shell::run(
        cc(headers)
            .current_dir(folder)
            .args(["-shared", "-fPIC", "empty.c", "-o", SONAME])
            .arg(format!("-Wl,-soname,{SONAME},--version-script,exports")),
    )?;
    shell::run(cc(headers).current_dir(folder).args(sources).args([
        "-O1",
        "uses.c",
        SONAME,
        "-lpthread",
        "-o",
        "suite",
    ]))?;
    Ok(folder.join("suite"))
}

/// A case for each line of the suite's listing, and each machine that the line names.
fn parse(listing: &str) -> Result<Vec<Case<'_>>> {
    let mut cases = Vec::new();
    for line in listing.lines() {
        let [_file, name, machines, panic] = line.split('\t').collect::<Vec<_>>()[..] else {
            bail!("not a case: {line}");
        };
        let machines = if machines == "*" { MACHINES } else { machines };
        let case = |machine| Case {
            name,
            machine,
            panic,
        };
        cases.extend(machines.split(' ').map(case));
    }
    ensure!(!cases.is_empty(), "the suite lists no cases");
    Ok(cases)
}

impl Case<'_> {
    /// What goes wrong with the library in the folder `library`, if anything does.
    fn fault(&self, suite: &Path, library: &Path) -> Result<Option<String>> {
        let Self {
            name,
            machine,
            panic,
        } = *self;
        let output = Command::new(suite)
            .arg(name)
            .env("LD_LIBRARY_PATH", library)
            .env("BUSDMA_MACHINE", machine)
            .env_remove("BUSDMA_REPORT")
            .output()?;
        let log = String::from_utf8_lossy(&output.stderr);
        let passed = match panic {
            "" => output.status.success() && !log.contains("error["),
            _ => output.status.signal() == Some(SIGABRT) && log.contains(panic),
        };
        Ok((!passed).then(|| format!("{name} on {machine}: {}\n{log}", output.status)))
    }
}
