//! The project's own tasks, run as `cargo xtask`.

mod debian;
mod shell;
mod system;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Run the tests that need QEMU
    System(system::Options),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::System(options) => system::run(&options),
    }
}
