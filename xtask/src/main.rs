//! The project's own tasks, run as `cargo xtask`.

mod bench;
mod compat;
mod cross;
mod debian;
mod install_c;
mod install_kit;
mod package;
mod shell;
mod system;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Measure the cost of a load, a sync and an unload
    Bench(bench::Options),
    /// Time `busdma copy` of a 1 GiB file, beside `cp`
    BenchCopy,
    /// Measure a load among a thousand others, and among a million
    BenchGrowth,
    /// Show which functions and files take a workload's instructions
    BenchProfile(bench::profile::Options),
    /// Measure the code that busdma adds to a minimal kernel, and list its largest functions
    BenchSize,
    /// Count instructions over many tags, buffers and buses, to find where the cost jumps
    BenchSweep(bench::sweep::Options),
    /// Check that programs written against the last release still work
    Compat(compat::Options),
    /// Install the C libraries and the kit for FreeBSD's drivers, with their headers and pkg-config files
    InstallC(install_c::Options),
    /// Build and lint the no_std crates for bare targets, and check each CPU's barriers
    Cross(cross::Options),
    /// Package the crates, and use them from outside the checkout. Commit first
    Package,
    /// Run the tests that need QEMU
    System(system::Options),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Bench(options) => bench::run(&options),
        Task::BenchCopy => bench::print(bench::Part::Copy),
        Task::BenchGrowth => bench::print(bench::Part::Growth),
        Task::BenchProfile(options) => bench::profile::run(&options),
        Task::BenchSize => bench::size::run(),
        Task::BenchSweep(options) => bench::sweep::run(&options),
        Task::InstallC(options) => install_c::run(&options),
        Task::Compat(options) => compat::run(&options),
        Task::Cross(options) => cross::run(&options),
        Task::Package => package::run(),
        Task::System(options) => system::run(&options),
    }
}
