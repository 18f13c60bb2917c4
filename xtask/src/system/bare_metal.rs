//! The example kernel, on QEMU's `virt` boards. The guest has no network.

use std::path::Path;

use anyhow::{Context, Result};

use super::guest;
use crate::{
    cross::{self, AARCH64, RISCV64},
    debian, shell,
};

/// Each board's target, and the command that starts it.
pub(crate) const BOARDS: [(&str, &str); 2] = [
    (
        AARCH64,
        "qemu-system-aarch64 -machine virt,gic-version=2 -cpu cortex-a72",
    ),
    (RISCV64, "qemu-system-riscv64 -machine virt"),
];
const EMULATORS: [(&str, &str); 2] = [
    ("qemu-system-aarch64", "qemu-system-arm"),
    ("qemu-system-riscv64", "qemu-system-misc"),
];
/// Each image, and its device.
const DISKS: [(&str, &str); 2] = [
    ("busdma-nvme", "nvme,serial=a,addr=4"),
    ("nvme-driver", "nvme,serial=b,addr=5"),
];
const NOT_ZERO: [&str; 2] = ["deferred loads", "disk interrupts"];
/// What the kernel must print, in this order. Each byte bounces on its way out, and on its way back.
const STORY: [&str; 11] = [
    "conformance: the host passes",
    "conformance: the platform passes",
    "sysinit: slot 4 has 4096 blocks",
    "sysinit: starting the daemon",
    "busdma-nvme: wrote and read back 1048576 bytes",
    "bounced bytes: 2097152",
    "nvme-driver: wrote and read back 1048576 bytes",
    "shutdown: waiting up to 60s for process `bufdaemon`",
    "shutdown: process `bufdaemon` stopped",
    "suspended",
    "powering off",
];

pub(super) fn run(install: bool) -> Result<()> {
    build_and_boot(Path::new("examples/bare-metal"), &BOARDS, install)
}

pub(crate) fn build_and_boot(example: &Path, boards: &[(&str, &str)], install: bool) -> Result<()> {
    debian::require(&EMULATORS, install)?;
    let targets = Vec::from_iter(boards.iter().map(|it| it.0));
    for (toolchain, targets) in cross::by_toolchain(&targets, install)? {
        let mut build = toolchain.build(&targets)?;
        build.args(["--release", "--manifest-path"]);
        shell::run(build.arg(example.join("Cargo.toml")))?;
        for (target, board) in boards.iter().filter(|it| targets.contains(&it.0)) {
            let kernel = toolchain.folder().join(target).join("release/bare-metal");
            guest::boot(board, &kernel, &DISKS)
                .and_then(|console| guest::check_console(&console, &STORY, &NOT_ZERO))
                .with_context(|| format!("on {target}"))?;
            println!("ok both_raw_images_hold_the_data ({target})");
        }
    }
    Ok(())
}
