//! In place of `family` outside Linux, where only the command's own process is followed.

use std::{
    ffi::c_int,
    io,
    process::{Child, Command, ExitStatus},
};

use signal_hook::consts::{SIGINT, SIGTERM};

pub(super) struct Family(Child);

pub(super) fn stopping_signals() -> [c_int; 2] {
    [SIGINT, SIGTERM]
}

impl Family {
    pub(super) fn start(command: &mut Command) -> io::Result<Self> {
        command.spawn().map(Self)
    }

    pub(super) fn status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }

    pub(super) fn living(&mut self) -> usize {
        self.status().is_none().into()
    }

    pub(super) fn ask_to_end(&mut self) {
        self.kill();
    }

    pub(super) fn kill(&mut self) -> usize {
        let _ = self.0.kill();
        self.living()
    }
}
