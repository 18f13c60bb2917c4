//! The `busdma` command.

mod check;
mod copy;
mod explain;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser};

/// DMA for drivers: move data with it, see how a load is cut, and find mistakes.
#[derive(Parser)]
#[command(name = "busdma", version)]
#[command(
    after_help = "Exit status: 0 for success, 1 for a failed job or findings, 2 for wrong usage or bad input."
)]
enum Command {
    Copy(copy::Options),
    Explain(Box<explain::Options>),
    Check(check::Options),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Marks an error as the caller's, for exit status 2.
#[derive(Debug)]
struct BadInput(String);

impl std::fmt::Display for BadInput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

/// Like `eprintln!`, which would panic on a closed pipe.
fn remark(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

fn main() -> ExitCode {
    let out = &mut io::stdout().lock();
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
