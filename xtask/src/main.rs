//! The project's own tasks, run as `cargo xtask`.

mod bench;
mod copy;
mod debian;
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
    /// Run the tests that need QEMU
    System(system::Options),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Bench(options) => bench::run(&options),
        Task::BenchCopy => copy::run(),
        Task::System(options) => system::run(&options),
    }
}
