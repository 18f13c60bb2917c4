//! Booting an example kernel in QEMU with no network, and checking what it has printed and written.

use std::{
    fs::{self, File},
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

const MACHINE: &str = "-accel tcg -m 4G -nodefaults -display none -serial stdio -no-reboot";
const MIB: usize = 1 << 20;
const DISK_SIZE: usize = 2 * MIB;

/// Runs `kernel` on `board` until it powers off, and returns its console. It must have written the
/// examples' pattern to each of `disks`, which are an image's name and its device.
pub(super) fn boot(board: &str, kernel: &Path, disks: &[(&str, &str)]) -> Result<String> {
    let folder = kernel.with_extension("disks");
    fs::create_dir_all(&folder)?;
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", "120"]);
    qemu.args(board.split_whitespace().chain(MACHINE.split_whitespace()));
    for (name, device) in disks {
        File::create(folder.join(name))?.set_len(DISK_SIZE as u64)?;
        qemu.args([
            "-drive",
            &format!("file={name},format=raw,if=none,id={name}"),
        ]);
        qemu.args(["-device", &format!("{device},drive={name}")]);
    }
    qemu.arg("-kernel").arg(kernel).current_dir(&folder);
    let result = qemu
        .stdin(Stdio::null())
        .stderr(Stdio::inherit())
        .output()?;
    let console = String::from_utf8_lossy(&result.stdout).replace('\r', "");
    print!("{console}");
    ensure!(
        result.status.success() && console.contains("powering off"),
        "the kernel did not reach its end (QEMU's {})",
        result.status
    );

    let word = |position: u64| (position + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let words = (0..MIB as u64).step_by(8).map(word);
    let mut expected = Vec::from_iter(words.flat_map(u64::to_le_bytes));
    expected.resize(DISK_SIZE, 0);
    for (name, _) in disks {
        let written = fs::read(folder.join(name))?;
        ensure!(
            written == expected,
            "the image is not what {name} was to write"
        );
    }
    Ok(console)
}

/// The console has the lines of `story` in their order, and a figure above 0 for each of `not_zero`.
pub(super) fn check_console(console: &str, story: &[&str], not_zero: &[&str]) -> Result<()> {
    let mut lines = console.lines();
    for expected in story {
        ensure!(
            lines.any(|line| line.contains(expected)),
            "the kernel did not go on to print `{expected}`"
        );
    }
    for label in not_zero {
        ensure!(figure(console, label)? > 0, "the kernel had no {label}");
    }
    Ok(())
}

/// The number on the line `label: number`.
pub(super) fn figure(console: &str, label: &str) -> Result<u64> {
    let number = |line: &str| line.strip_prefix(label)?.strip_prefix(": ")?.parse().ok();
    (console.lines().find_map(number)).with_context(|| format!("the kernel printed no {label}"))
}
