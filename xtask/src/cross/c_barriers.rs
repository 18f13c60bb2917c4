//! The instructions that the barriers of the C headers and of the kit compile to.

use std::{fs, process::Command};

use anyhow::{Result, ensure};

use super::instructions::function;
use crate::{debian, shell};

const NEEDS: [(&str, &str); 3] = [
    ("clang", "clang"),
    ("/usr/aarch64-linux-gnu/include", "libc6-dev-arm64-cross"),
    ("/usr/riscv64-linux-gnu/include", "libc6-dev-riscv64-cross"),
];
/// Each target, and the ways to spell the instruction that orders accesses to devices too.
const CPUS: [(&str, &[&str]); 2] = [
    ("aarch64-linux-gnu", &["dsb sy"]),
    ("riscv64-linux-gnu", &["fence iorw, iorw", "fence"]),
];
const BARRIERS: [&str; 5] = [
    "mb()",
    "wmb()",
    "rmb()",
    "bus_space_barrier(0, 0, 0, 4, BUS_SPACE_BARRIER_WRITE)",
    "bus_barrier(0, 0, 4, BUS_SPACE_BARRIER_READ)",
];

pub(super) fn check(install: bool) -> Result<()> {
    debian::require(&NEEDS, install)?;
    let folder = tempfile::tempdir()?;
    let source = folder.path().join("probe.c");
    let probes = (BARRIERS.iter().enumerate())
        .map(|(index, call)| format!("void probe{index}(void) {{ {call}; }}\n"));
    let includes = "#include <machine/atomic.h>\n#include <machine/bus.h>\n";
    fs::write(&source, includes.to_owned() + &String::from_iter(probes))?;

    for (target, fences) in CPUS {
        let listing = shell::output(
            Command::new("clang")
                .current_dir(shell::root())
                .args(["-S", "-O2", "-o", "-", "-nostdlibinc"])
                .args(["-Ikit/include", "-Icrates/busdma-capi/include"])
                .arg(format!("--target={target}"))
                .arg(format!("-isystem/usr/{target}/include"))
                .arg(&source),
        )?;
        for (index, call) in BARRIERS.iter().enumerate() {
            let code = function(&listing, &format!("probe{index}"))?;
            ensure!(
                code.iter().any(|line| fences.contains(&line.as_str())),
                "{target}: {call} is {code:?}"
            );
        }
        println!("ok {target} (C)");
    }
    Ok(())
}
