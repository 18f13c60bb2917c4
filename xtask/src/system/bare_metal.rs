//! The example kernel, on QEMU's `virt` boards. The guest has no network.

use std::{
    fs::{self, File},
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::{
    cross::{self, AARCH64, RISCV64},
    debian, shell,
};

/// Each board's target, and the command that starts it.
const BOARDS: [(&str, &str); 2] = [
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
const MACHINE: &str = "-accel tcg -m 4G -nodefaults -display none -serial stdio -no-reboot \
    -drive file=busdma-nvme.img,format=raw,if=none,id=a -device nvme,serial=a,drive=a,addr=4 \
    -drive file=nvme-driver.img,format=raw,if=none,id=b -device nvme,serial=b,drive=b,addr=5";
const MIB: usize = 1 << 20;
const DISK_SIZE: usize = 2 * MIB;
const DRIVERS: [&str; 2] = ["busdma-nvme", "nvme-driver"];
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
    debian::require(&EMULATORS, install)?;
    for (toolchain, targets) in cross::by_toolchain(&BOARDS.map(|it| it.0), install)? {
        let manifest = ["--manifest-path", "examples/bare-metal/Cargo.toml"];
        shell::run(toolchain.build(&targets)?.args(manifest).arg("--release"))?;
        for (target, board) in BOARDS.iter().filter(|it| targets.contains(&it.0)) {
            let kernel = toolchain.folder().join(target).join("release/bare-metal");
            boot(board, &kernel).with_context(|| format!("on {target}"))?;
            println!("ok both_raw_images_hold_the_data ({target})");
        }
    }
    Ok(())
}

fn boot(board: &str, kernel: &Path) -> Result<()> {
    let folder = shell::target_dir().join("bare-metal");
    let image = |driver| folder.join(format!("{driver}.img"));
    fs::create_dir_all(&folder)?;
    for driver in DRIVERS {
        File::create(image(driver))?.set_len(DISK_SIZE as u64)?;
    }
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", "120"]);
    qemu.args(board.split_whitespace().chain(MACHINE.split_whitespace()));
    qemu.arg("-kernel").arg(kernel);
    let result = qemu
        .current_dir(&folder)
        .stdin(Stdio::null())
        .stderr(Stdio::inherit())
        .output()?;
    let console = String::from_utf8_lossy(&result.stdout);
    print!("{console}");
    ensure!(
        result.status.success(),
        "the kernel did not power off (QEMU's {})",
        result.status
    );
    check_console(&console)?;

    let word = |position: u64| {
        (position + 1)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .to_le_bytes()
    };
    let mut expected: Vec<u8> = (0..MIB as u64).step_by(8).flat_map(word).collect();
    expected.resize(DISK_SIZE, 0);
    for driver in DRIVERS {
        ensure!(
            fs::read(image(driver))? == expected,
            "the image is not what {driver} was to write"
        );
    }
    Ok(())
}

fn check_console(console: &str) -> Result<()> {
    let mut lines = console.lines();
    for expected in STORY {
        ensure!(
            lines.any(|line| line.contains(expected)),
            "the kernel did not go on to print `{expected}`"
        );
    }
    for label in ["deferred loads", "disk interrupts"] {
        let figure = console.lines().find_map(|line| {
            line.strip_prefix(label)?
                .strip_prefix(": ")?
                .parse::<u64>()
                .ok()
        });
        figure
            .filter(|&count| count > 0)
            .with_context(|| format!("the kernel had no {label}"))?;
    }
    Ok(())
}
