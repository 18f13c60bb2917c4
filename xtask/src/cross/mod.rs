//! Building for other CPUs, and for targets that have no operating system.

mod c_barriers;
mod instructions;

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use clap::Args;

use crate::{debian, shell};

pub(crate) const AARCH64: &str = "aarch64-unknown-none-softfloat";
pub(crate) const RISCV64: &str = "riscv64imac-unknown-none-elf";
const TARGETS: [&str; 4] = [
    AARCH64,
    RISCV64,
    "thumbv7em-none-eabihf",
    "x86_64-unknown-none",
];
/// CPUs that differ only in their barriers, so only their instructions are checked.
const MORE_CPUS: [&str; 2] = ["armv7-unknown-linux-gnueabihf", "loongarch64-unknown-none"];
const RARE_CPUS: [&str; 2] = [
    "arm-unknown-linux-gnueabihf",
    "powerpc64le-unknown-linux-gnu",
];
/// Each `no_std` crate, with all its features that need no `std`.
const CRATES: [(&str, &[&str]); 8] = [
    ("kthread", &["conformance", "linkme"]),
    (
        "busdma",
        &["bytes", "conformance", "embedded-dma", "kthread"],
    ),
    ("busdma-device", &["kthread", "pci"]),
    ("busdma-ring", &[]),
    ("busdma-nvme", &[]),
    ("busdma-e1000", &[]),
    (
        "busdma-adapters",
        &["dma-api", "mmio-api", "virtio-drivers"],
    ),
    ("busdma-capi", &[]),
];
pub(crate) const DEBIAN_COMPILER: [(&str, &str); 4] = [
    ("/usr/share/doc/rustc-web", "rustc-web"),
    ("/usr/share/doc/cargo-web", "cargo-web"),
    ("/usr/share/doc/rust-web-src", "rust-web-src"),
    ("/usr/share/doc/rust-web-clippy", "rust-web-clippy"),
];

#[derive(Args)]
pub(crate) struct Options {
    /// Install missing Debian packages
    #[arg(long)]
    install: bool,
    /// Also check the instructions for Armv6 and PowerPC
    #[arg(long)]
    rare_cpus: bool,
}

/// A compiler, and where its `core` and `alloc` come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Toolchain {
    /// The one in use, with a target that rustup has installed.
    Rustup,
    /// Debian's, which builds them from source.
    Debian,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    c_barriers::check(options.install)?;
    let rare = RARE_CPUS.into_iter().filter(|_| options.rare_cpus);
    let all = Vec::from_iter(TARGETS.into_iter().chain(MORE_CPUS).chain(rare));
    for (toolchain, targets) in by_toolchain(&TARGETS, options.install)? {
        let mut build = toolchain.build(&targets)?;
        build.args(["--locked", "--no-default-features"]);
        for (name, features) in CRATES {
            build.args(["--package", name]);
            build.args(
                features
                    .iter()
                    .map(|feature| format!("--features={name}/{feature}")),
            );
        }
        shell::run(&mut build)?;
    }
    for (toolchain, targets) in by_toolchain(&all, options.install)? {
        // One call builds what the probe needs for all targets side by side.
        shell::run((toolchain.build(&targets)?).args(["--locked", "--package=busdma-device"]))?;
        for target in targets {
            instructions::check(toolchain, target)?;
            println!("ok {target} ({toolchain:?})");
        }
    }
    Ok(())
}

/// Each toolchain that `targets` need, with its share of them.
pub(crate) fn by_toolchain<'a>(
    targets: &[&'a str],
    install: bool,
) -> Result<BTreeMap<Toolchain, Vec<&'a str>>> {
    let mut shares = BTreeMap::<_, Vec<_>>::new();
    for &target in targets {
        let toolchain = Toolchain::for_target(target, install)?;
        shares.entry(toolchain).or_default().push(target);
    }
    Ok(shares)
}

impl Toolchain {
    pub(crate) fn for_target(target: &str, install: bool) -> Result<Self> {
        let libraries = fs::read_dir(target_libraries(Some(target))?)
            .into_iter()
            .flatten()
            .flatten();
        let mut names = libraries.map(|file| file.file_name());
        if names.any(|name| name.to_string_lossy().starts_with("libcore-")) {
            return Ok(Self::Rustup);
        }
        debian::require(&DEBIAN_COMPILER, install)
            .with_context(|| format!("{target} needs `rustup target add`, or Debian's compiler"))?;
        Ok(Self::Debian)
    }

    /// Where it builds. The two compilers would undo each other's work in one folder.
    pub(crate) fn folder(self) -> PathBuf {
        shell::target_dir().join(format!("cross-{self:?}").to_lowercase())
    }

    /// `cargo build`, with Clippy as the compiler: one pass lints, and assembles the inline assembly,
    /// which `cargo clippy` does not.
    pub(crate) fn build(self, targets: &[&str]) -> Result<Command> {
        self.cargo("build", targets)
    }

    fn cargo(self, subcommand: &str, targets: &[&str]) -> Result<Command> {
        let mut cargo = match self {
            Self::Rustup => {
                let mut cargo = shell::cargo();
                cargo
                    .arg(subcommand)
                    .env("RUSTC_WORKSPACE_WRAPPER", "clippy-driver");
                cargo
            }
            Self::Debian => debian_cargo(subcommand, targets)?,
        };
        cargo
            .env("RUSTFLAGS", "-D warnings")
            .env("CARGO_INCREMENTAL", "0");
        cargo.arg("--quiet").arg("--target-dir").arg(self.folder());
        cargo.args(targets.iter().map(|target| format!("--target={target}")));
        Ok(cargo)
    }
}

fn debian_cargo(subcommand: &str, targets: &[&str]) -> Result<Command> {
    let mut cargo = Command::new("/usr/bin/cargo");
    cargo
        .current_dir(shell::root())
        .args([subcommand, "-Zbuild-std=core,alloc"])
        .env("RUSTC", "/usr/bin/rustc")
        .env("RUSTC_WORKSPACE_WRAPPER", "/usr/bin/clippy-driver")
        .env("RUSTC_BOOTSTRAP", "1")
        // With these, Debian's Clippy would take rustup's libraries for its own.
        .env_remove("RUSTUP_HOME")
        .env_remove("RUSTUP_TOOLCHAIN");
    // Debian's compiler brings no linker.
    let linker = target_libraries(None)?
        .with_file_name("bin")
        .join("rust-lld");
    for target in targets {
        let target = target.to_uppercase().replace('-', "_");
        cargo.env(format!("CARGO_TARGET_{target}_LINKER"), &linker);
    }
    Ok(cargo)
}

/// Where the compiler in use looks for the libraries of `target`, or of this machine.
fn target_libraries(target: Option<&str>) -> Result<PathBuf> {
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
    rustc.args(["--print", "target-libdir"]);
    rustc.args(target.map(|target| format!("--target={target}")));
    Ok(Path::new(shell::output(&mut rustc)?.trim()).into())
}
