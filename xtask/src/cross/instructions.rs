//! The instructions that barriers and register accesses compile to. An emulator forgives the wrong ones.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::Toolchain;
use crate::shell;

/// What a CPU's code must hold.
struct Expected {
    /// How its targets' names begin.
    cpu: &'static str,
    /// The instruction in `barrier`. Where it is empty, there must be no fence.
    barrier: &'static str,
    /// A 32-bit store, if it needs a barrier on each side to stay within a lock.
    fenced_store: Option<&'static str>,
    /// Whether a line reaches a register in a way that a hypervisor cannot emulate.
    not_emulated: fn(&str) -> bool,
}

const fn cpu(cpu: &'static str, barrier: &'static str, store: Option<&'static str>) -> Expected {
    Expected {
        cpu,
        barrier,
        fenced_store: store,
        not_emulated: |line| !line.contains("[sp") && (line.contains("]!") || line.contains("], ")),
    }
}

const CPUS: [Expected; 8] = [
    cpu("aarch64", "dsb sy", None),
    cpu("armv7", "dsb sy", None),
    cpu("thumbv7", "dsb sy", None),
    cpu("arm-", "mcr p15, #0, r0, c7, c10, #4", None),
    cpu("riscv", "fence", Some("sw ")),
    cpu("loongarch64", "dbar 0", Some("st.w ")),
    cpu("powerpc", "sync", Some("stw ")),
    Expected {
        not_emulated: |line| {
            line.contains("(%") && !["mov", "lea"].iter().any(|it| line.starts_with(it))
        },
        ..cpu("x86_64", "", None)
    },
];

pub(super) fn check(toolchain: Toolchain, target: &str) -> Result<()> {
    let listing = toolchain.folder().join(format!("{target}.s"));
    let mut rustc = toolchain.cargo("rustc", &[target])?;
    rustc.args(["--locked", "--package=probe", "--", "-Copt-level=3"]);
    rustc.args([
        "-Cdebuginfo=0",
        "-Cdebug-assertions=off",
        "-Ccodegen-units=1",
    ]);
    shell::run(rustc.arg(format!("--emit=asm={}", listing.display())))?;
    let listing = fs::read_to_string(listing)?;
    let expected = CPUS.iter().find(|it| target.starts_with(it.cpu));
    let expected = expected.with_context(|| format!("nothing is expected of {target}"))?;

    let barrier = function(&listing, "probe_barrier")?;
    let right = match expected.barrier {
        "" => !(barrier.iter()).any(|line| line.contains("fence") || line.contains("lock")),
        instruction => barrier.iter().any(|line| line == instruction),
    };
    ensure!(right, "{target}: the barrier is {barrier:?}");

    if let Some(store) = expected.fenced_store {
        let doorbell = function(&listing, "probe_doorbell")?;
        let kinds = doorbell.iter().filter_map(|line| match line {
            _ if line == expected.barrier => Some("barrier"),
            _ => line.starts_with(store).then_some("store"),
        });
        ensure!(
            kinds.take(3).eq(["barrier", "store", "barrier"]),
            "{target}: a register write and an unlock are {doorbell:?}"
        );
    }

    let mut loops = function(&listing, "probe_loops")?;
    loops.retain(|line| (expected.not_emulated)(line));
    ensure!(loops.is_empty(), "{target}: a register meets {loops:?}");
    Ok(())
}

/// The lines of a function, with single spaces.
pub(super) fn function(listing: &str, name: &str) -> Result<Vec<String>> {
    let body = listing.split_once(&format!("\n{name}:"));
    let body = body.and_then(|(_, rest)| rest.split_once(".Lfunc_end"));
    let (body, _) = body.with_context(|| format!("the listing lacks {name}"))?;
    let tidy = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    Ok(body.lines().map(tidy).collect())
}
