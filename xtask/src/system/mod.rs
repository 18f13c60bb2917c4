//! The tests that need QEMU or the built command.

mod bare_metal;
mod c;
mod checker;
mod mutations;
mod network;
mod vfio;

use anyhow::Result;
use clap::{Args, ValueEnum};

use crate::{debian, shell};

#[derive(Args)]
pub(crate) struct Options {
    /// The suites to run [default: all]
    suites: Vec<Suite>,
    /// Install missing Debian packages
    #[arg(long)]
    install: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// QEMU's device models, plugged into the simulated machine
    Qemu,
    /// A Linux guest with real VFIO, behind an emulated IOMMU
    Vfio,
    /// The example kernel, on an AArch64 and a RISC-V board
    BareMetal,
    /// The installed C library, with a driver for QEMU's e1000
    C,
    /// `busdma check` on the tutorial, and on the drivers with both of its flags
    Checker,
    /// The network driver in Rust, with TCP between two cards on every machine
    Network,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let suites = match &options.suites[..] {
        [] => Suite::value_variants(),
        named => named,
    };
    suites.iter().try_for_each(|suite| match suite {
        Suite::Qemu => qemu(options.install),
        Suite::BareMetal => bare_metal::run(options.install),
        Suite::C => c::run(options.install),
        Suite::Checker => checker::run(options.install),
        Suite::Network => network::run(options.install),
        Suite::Vfio => vfio::run(options.install),
    })
}

fn qemu(install: bool) -> Result<()> {
    debian::require(&[("qemu-system-x86_64", "qemu-system-x86")], install)?;
    shell::run(shell::cargo().args(["test", "--workspace", "--tests", "--", "--ignored"]))
}
