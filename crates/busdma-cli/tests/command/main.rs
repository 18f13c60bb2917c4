//! The command, run as people run it.

mod check;
mod copy;
mod explain;
mod parsers;
mod qemu;
mod usage;

use std::{
    path::Path,
    process::{Command, Output},
};

use serde_json::Value;

const BUSDMA: &str = env!("CARGO_BIN_EXE_busdma");

/// `arguments` are split at spaces.
fn busdma(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(BUSDMA);
    command
        .current_dir(folder)
        .args(arguments.split_whitespace())
        .env_remove("BUSDMA_MACHINE");
    command
}

/// The exit status, standard output and standard error.
fn run(command: &mut Command) -> (i32, String, String) {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    let [stdout, stderr] =
        [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    (status.code().unwrap(), stdout, stderr)
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"))
}
