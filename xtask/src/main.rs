//! The project's own tasks, run as `cargo xtask`.

mod compat;
mod cross;
mod debian;
mod install_c;
mod install_kit;
mod package;
mod shell;
mod system;
mod test;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Count and time drivers' work in Rust and C, and measure the code's size
    Bench(busdma_bench::Options),
    /// Check that the code in the last release's docs and examples still works
    Compat(compat::Options),
    /// Install the C libraries and the kit for FreeBSD's drivers, with their headers and pkg-config files
    InstallC(install_c::Options),
    /// Build and lint the no_std crates for bare targets, and check each CPU's barriers
    Cross(cross::Options),
    /// Package the crates, and use them from outside the checkout. Commit first
    Package,
    /// Run whole programs and kernels under QEMU
    System(system::Options),
    /// Install QEMU and Valgrind if they are missing, and run all of the workspace's tests
    Test(test::Options),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Bench(options) => busdma_bench::run(&options, |prefix| {
            install_c::install_freestanding(prefix, None)
        }),
        Task::InstallC(options) => install_c::run(&options),
        Task::Compat(options) => compat::run(&options),
        Task::Cross(options) => cross::run(&options),
        Task::Package => package::run(),
        Task::System(options) => system::run(&options),
        Task::Test(options) => test::run(&options),
    }
}
