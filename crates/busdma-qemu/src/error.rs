//! Why a start fails.

use std::{ffi::OsString, io};

use busdma_device::DeviceError;

/// Why QEMU could not be started.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// QEMU is not installed.
    #[error("cannot find {}: install Debian's qemu-system-x86 package, or name the program in BUSDMA_QEMU", .0.display())]
    NotInstalled(OsString),
    /// QEMU's devices cannot run on this machine. They can on all of today's.
    #[error("QEMU's devices cannot run on `{0}`")]
    UnsupportedMachine(&'static str),
    /// QEMU exited or did not answer. The message has what it printed.
    #[error(transparent)]
    Device(#[from] DeviceError),
    /// The system refused a file, a socket or a process.
    #[error("cannot start QEMU: {0}")]
    Io(#[from] io::Error),
}
