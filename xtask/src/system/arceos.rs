//! ArceOS on busdma, on four CPUs of QEMU's AArch64 `virt` board. The guest has no network.

use anyhow::{Context, Result, ensure};

use super::guest;
use crate::{
    cross::{AARCH64, DEBIAN_COMPILER, Toolchain},
    debian, shell,
};

const BOARD: &str = "qemu-system-aarch64 -machine virt,gic-version=3 -cpu cortex-a72 -smp 4";
/// Each image, and its device.
const DISKS: [(&str, &str); 4] = [
    ("busdma-nvme", "nvme,serial=a,addr=4"),
    ("busdma-nvme-futures", "nvme,serial=b,addr=8"),
    ("virtio-drivers", "virtio-blk-pci,disable-legacy=on,addr=5"),
    ("nvme-driver", "nvme,serial=c,addr=6"),
];
/// What the kernel must print, in this order. Each byte of two disks bounces out, and back.
const STORY: [&str; 10] = [
    "cpus: 4",
    "conformance: the host passes",
    "conformance: the platform passes",
    "busdma-nvme: wrote and read back 1048576 bytes",
    "busdma-nvme-futures: wrote and read back 1048576 bytes",
    "bounced bytes: 4194304",
    "virtio-drivers: wrote and read back 1048576 bytes",
    "nvme-driver: wrote and read back 1048576 bytes",
    "turns at high priority: 300",
    "powering off",
];
const NOT_ZERO: [&str; 4] = [
    "interrupts claimed",
    "interrupts disclaimed",
    "virtio's bounce memory",
    "turns at low priority",
];
/// The adapter's instructions over the native back end's.
const MOST_RATIO: f64 = 1.25;
const MOST_IDLE_MEMORY: u64 = 2 << 20;

pub(super) fn run(install: bool) -> Result<()> {
    debian::require(&[("qemu-system-aarch64", "qemu-system-arm")], install)?;
    // ArceOS needs unstable features, and a `core` that is built to be relocated.
    debian::require(&DEBIAN_COMPILER, install)?;
    let mut build = Toolchain::Debian.build(&[AARCH64])?;
    build.current_dir(shell::root().join("examples/arceos"));
    // The variable would hide the flags in the example's own configuration.
    shell::run(
        build
            .env_remove("RUSTFLAGS")
            .args(["--release", "--locked"]),
    )?;
    let kernel = Toolchain::Debian
        .folder()
        .join(AARCH64)
        .join("release/arceos");

    let console = guest::boot(BOARD, &kernel, &DISKS)?;
    guest::check_console(&console, &STORY, &NOT_ZERO)?;
    println!("ok arceos_fills_four_raw_images");

    let counted = format!("{BOARD} -icount shift=0,sleep=off -append cost");
    check_costs(&guest::boot(&counted, &kernel, &[])?)?;
    println!("ok the_adapter_costs_about_what_the_native_back_end_does");
    Ok(())
}

fn check_costs(console: &str) -> Result<()> {
    let rows = Vec::from_iter(console.lines().filter(|line| line.starts_with("cost:")));
    ensure!(rows.len() == 10, "the kernel printed {} costs", rows.len());
    // A bounce for alignment is known to cost more, as docs/porting.md shows.
    for row in rows.iter().filter(|row| !row.contains("alignment")) {
        let ratio = row.split_whitespace().last().context("a row is empty")?;
        ensure!(
            ratio.parse::<f64>()? <= MOST_RATIO,
            "over {MOST_RATIO}: {row}"
        );
    }
    let idle = guest::figure(console, "DMA memory after them")?;
    ensure!(idle <= MOST_IDLE_MEMORY, "{idle} bytes outlast a burst");
    Ok(())
}
