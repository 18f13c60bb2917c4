//! Real VFIO, in a Linux guest behind an emulated Intel IOMMU. The guest has no network.

use std::{
    env,
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::{debian, shell};

const NEEDS: [(&str, &str); 3] = [
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("/usr/share/doc/busybox-static", "busybox-static"),
    ("cpio", "cpio"),
];
/// The two functions of slot 6 share an IOMMU group.
const MACHINE: &str = "-accel tcg -machine q35,kernel-irqchip=split -m 1G -nodefaults -display none \
    -serial stdio -no-reboot -initrd initrd.cpio -device intel-iommu,intremap=on,caching-mode=on \
    -drive file=disk.img,format=raw,if=none,id=disk -device nvme,serial=guest-disk,drive=disk,addr=4 \
    -device edu,addr=5 -device edu,addr=6.0,multifunction=on -device nvme,serial=neighbour,addr=6.1 \
    -device pcie-root-port,id=downstream,chassis=1,addr=7 -device edu,bus=downstream \
    -netdev hubport,id=a,hubid=0 -device e1000,netdev=a,romfile=,addr=0x10 \
    -netdev hubport,id=b,hubid=0 -device e1000,netdev=b,romfile=,addr=0x11 \
    -netdev hubport,id=c,hubid=1 -device e1000e,netdev=c,romfile=,addr=0x12";
const MIB: usize = 1 << 20;
/// Who writes the file to the disk, and where.
const COPIES: [(&str, usize); 4] = [
    ("busdma copy", 0),
    ("MSI-X", 4 * MIB),
    ("INTx", 8 * MIB),
    ("two queues", 12 * MIB),
];

pub(super) fn run(install: bool) -> Result<()> {
    debian::require(&NEEDS, install)?;
    let folder = shell::target_dir().join("vfio-guest");
    let series = env::var("BUSDMA_GUEST_KERNEL").unwrap_or_else(|_| "linux-image-amd64".into());
    let kernel = fetch_kernel(&folder.join(&series), &series)?;
    let file: Vec<u8> = (0..MIB as u32 / 4)
        .flat_map(|i| i.wrapping_mul(0x9e37_79b9).to_le_bytes())
        .collect();
    let example = super::c::build_example(&folder.join("c"), install)?;
    let exchange = super::network::build_exchange()?;
    shell::run(shell::cargo().args(["build", "--quiet", "--release", "--package=vfio-guest"]))?;
    // Each is in the guest's `/bin`, for `vfio-guest/init` to run.
    let programs = [
        shell::target_dir().join("release/vfio-guest"),
        shell::target_dir().join("debug/busdma"),
        example.join("e1000-static"),
        super::c::build_interrupts(&folder.join("c"))?,
        exchange,
    ];
    build_initrd(&folder, &kernel, &file, &programs)?;
    File::create(folder.join("disk.img"))?.set_len(16 * MIB as u64)?;
    boot(&folder, &kernel)?;
    let image = fs::read(folder.join("disk.img"))?;
    for (writer, offset) in COPIES {
        ensure!(
            image[offset..].starts_with(&file),
            "the image lacks the file that {writer} wrote"
        );
        println!("ok the_raw_image_holds_the_file ({writer})");
    }
    Ok(())
}

/// Runs `script` in `folder`, with `arguments` as `$1` and on.
fn bash(folder: &Path, script: &str, arguments: &[PathBuf]) -> Result<()> {
    let mut bash = Command::new("bash");
    shell::run(
        bash.current_dir(folder)
            .args(["-euo", "pipefail", "-c", script, "bash"])
            .args(arguments),
    )
}

/// Unpacks Debian's kernel and the few modules that the guest needs, unless that has been done.
fn fetch_kernel(folder: &Path, series: &str) -> Result<PathBuf> {
    let kernel = folder.join("vmlinuz");
    if kernel.exists() {
        return Ok(kernel);
    }
    let depends = shell::output(
        Command::new("apt-cache")
            .env("LC_ALL", "C")
            .args(["depends", series]),
    );
    let depends = depends.context("cannot find Debian's kernel: run apt-get update")?;
    let package = depends
        .lines()
        .find_map(|line| line.trim().strip_prefix("Depends: "));
    let package =
        package.with_context(|| format!("{series} names no kernel: run apt-get update"))?;
    _ = fs::remove_dir_all(folder);
    fs::create_dir_all(folder)?;
    shell::run(
        debian::apt_get()
            .current_dir(folder)
            .args(["download", package]),
    )?;
    let unpack = "dpkg-deb --fsys-tarfile ./*.deb | tar -x --wildcards './boot/vmlinuz-*' \
            '*/vfio/*.ko*' '*/nvme/*.ko*' '*/irqbypass.ko*' '*/crc*.ko*' '*/kernel/block/*.ko*'
        rm ./*.deb
        mv boot/vmlinuz-* vmlinuz";
    bash(folder, unpack, &[])?;
    Ok(kernel)
}

/// The programs bring this machine's shared libraries, so nothing is built for another target.
fn build_initrd(folder: &Path, kernel: &Path, file: &[u8], programs: &[PathBuf]) -> Result<()> {
    let root = folder.join("root");
    _ = fs::remove_dir_all(&root);
    fs::create_dir_all(root.join("bin"))?;
    fs::write(root.join("file"), file)?;
    fs::copy(
        shell::root().join("xtask/vfio-guest/init"),
        root.join("init"),
    )?;
    let pack = r#"cp /bin/busybox "$@" bin/
        ldd "$@" | grep -o '[[:space:]]/[^ ]*' | sort -u | xargs cp -L --parents -t .
        find . | cpio --quiet -o -H newc > ../initrd.cpio"#;
    bash(&root, r#"cp -r "$1" ."#, &[kernel.with_file_name("lib")])?;
    bash(&root, pack, programs)
}

fn boot(folder: &Path, kernel: &Path) -> Result<()> {
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", "300", "qemu-system-x86_64"])
        .args(MACHINE.split_whitespace());
    qemu.arg("-kernel")
        .arg(kernel)
        .args(["-append", "console=ttyS0 quiet intel_iommu=on panic=-1"]);
    let mut qemu = qemu
        .current_dir(folder)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut passed = false;
    for line in BufReader::new(qemu.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        passed |= line == "all guest checks passed";
        println!("{line}");
    }
    let status = qemu.wait()?;
    ensure!(
        passed && status.success(),
        "the guest's checks failed (QEMU's {status})"
    );
    Ok(())
}
