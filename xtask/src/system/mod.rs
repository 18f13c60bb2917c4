//! Whole programs and kernels, under QEMU or the built command.

mod arceos;
pub(crate) mod bare_metal;
mod c;
mod checker;
mod disk;
mod guest;
mod mutations;
mod network;
mod vfio;

use anyhow::Result;
use clap::{Args, ValueEnum};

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
    /// A Linux guest with real VFIO, behind an emulated IOMMU
    Vfio,
    /// The example kernel, on an AArch64 and a RISC-V board
    BareMetal,
    /// ArceOS from crates.io, on four CPUs
    Arceos,
    /// The installed C library, and the kit, with drivers for QEMU's e1000 and AHCI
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
        Suite::Arceos => arceos::run(options.install),
        Suite::BareMetal => bare_metal::run(options.install),
        Suite::C => c::run(options.install),
        Suite::Checker => checker::run(options.install),
        Suite::Network => network::run(options.install),
        Suite::Vfio => vfio::run(options.install),
    })
}
