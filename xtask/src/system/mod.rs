//! The tests that need QEMU.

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
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let suites = match &options.suites[..] {
        [] => Suite::value_variants(),
        named => named,
    };
    suites.iter().try_for_each(|suite| match suite {
        Suite::Vfio => vfio::run(options.install),
    })
}
