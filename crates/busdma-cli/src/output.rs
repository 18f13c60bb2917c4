//! Where the subcommands' results, remarks, errors and traces go.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, Result};
use busdma_sim::Trace;

/// Marks an error as the caller's, for exit status 2.
#[derive(Debug)]
pub(crate) struct BadInput(pub(crate) String);

impl std::fmt::Display for BadInput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

/// Like `eprintln!`, which would panic on a closed pipe.
pub(crate) fn remark(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Standard output, whose errors say that it is.
pub(crate) struct Results(pub(crate) io::StdoutLock<'static>);

impl Write for Results {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot write to standard output: {error}"),
            )
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub(crate) fn create_trace(path: &Path) -> Result<Trace> {
    Trace::create(path).with_context(|| BadInput(format!("cannot create {}", path.display())))
}
