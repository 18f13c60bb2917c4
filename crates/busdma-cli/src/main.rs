//! The `busdma` command.

mod check;
mod copy;
mod explain;
mod output;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser};

use self::output::{BadInput, Results, create_trace, remark};

/// DMA for drivers: move data with it, see how a load is cut, and find mistakes.
#[derive(Parser)]
#[command(name = "busdma", version)]
#[command(
    after_help = "Examples:\n  busdma copy README.md copy.md --machine dma32\n  busdma explain --len 10000 --boundary 4K\n  busdma check -- cargo test\n\nExit status: 0 for success, 1 for a failed job or findings, 2 for wrong usage or bad input."
)]
enum Command {
    Copy(copy::Options),
    Explain(Box<explain::Options>),
    Check(check::Options),
    /// Print a completion script for a shell
    #[command(
        after_help = "Examples:\n  source <(busdma completions bash)\n  busdma completions fish > ~/.config/fish/completions/busdma.fish"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let out = &mut Results(io::stdout().lock());
    let outcome = match Command::parse() {
        Command::Copy(options) => copy::run(&options, out),
        Command::Explain(options) => explain::run(&options, out),
        Command::Check(options) => check::run(&options, out),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "busdma", &mut script);
            out.write_all(&script)
                .map(|()| ExitCode::SUCCESS)
                .map_err(Into::into)
        }
    };
    outcome.unwrap_or_else(|error| {
        let cause = error.downcast_ref::<io::Error>();
        if cause.is_none_or(|cause| cause.kind() != io::ErrorKind::BrokenPipe) {
            remark(format_args!("busdma: {error:#}"));
        }
        ExitCode::from(if error.is::<BadInput>() { 2 } else { 1 })
    })
}
