//! A command's process and all that descend from it, even in other sessions.
//!
//! `busdma` adopts the orphans among them, so none can slip away. They stay in its process group, and
//! so keep the terminal.

use std::{
    ffi::c_int,
    fs, io,
    os::unix::process::ExitStatusExt,
    process::{Command, ExitStatus},
};

use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, wait};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub(super) struct Family {
    head: Pid,
    status: Option<ExitStatus>,
    /// Children that `busdma` had already, such as a shell's `2> >(tee log)`.
    strangers: Vec<Pid>,
}

/// A hangup is left out under `nohup`.
pub(super) fn stopping_signals() -> impl Iterator<Item = c_int> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let hangs_up = ignored.is_none_or(|mask| mask & (1 << (SIGHUP - 1)) == 0);
    [SIGINT, SIGTERM]
        .into_iter()
        .chain(hangs_up.then_some(SIGHUP))
}

impl Family {
    pub(super) fn start(command: &mut Command) -> io::Result<Self> {
        set_child_subreaper(Some(getpid()))?;
        let strangers = if reap(|_, _| {}) {
            descendants(&[])
        } else {
            Vec::new()
        };
        let head = Pid::from_child(&command.spawn()?);
        Ok(Self {
            head,
            status: None,
            strangers,
        })
    }

    /// How the command's own process ended, if it has.
    pub(super) fn status(&mut self) -> Option<ExitStatus> {
        self.reap();
        self.status
    }

    pub(super) fn living(&mut self) -> usize {
        self.members().len()
    }

    pub(super) fn ask_to_end(&mut self) {
        self.signal(Signal::TERM);
    }

    /// Returns how many there still were.
    pub(super) fn kill(&mut self) -> usize {
        self.signal(Signal::KILL)
    }

    fn signal(&mut self, signal: Signal) -> usize {
        let members = self.members();
        // One may have ended meanwhile.
        members
            .iter()
            .for_each(|&member| _ = kill_process(member, signal));
        members.len()
    }

    fn members(&mut self) -> Vec<Pid> {
        if !self.reap() {
            return Vec::new();
        }
        let mut members = descendants(&self.strangers);
        // Without /proc, this is the only one that is known.
        if members.is_empty() && self.status.is_none() {
            members.push(self.head);
        }
        members
    }

    fn reap(&mut self) -> bool {
        reap(|child, status| {
            if child == self.head {
                self.status.get_or_insert(status);
            }
        })
    }
}

/// Collects the children that have ended, and says whether any are left.
fn reap(mut ended: impl FnMut(Pid, ExitStatus)) -> bool {
    loop {
        match wait(WaitOptions::NOHANG) {
            Ok(Some((child, status))) => ended(child, ExitStatus::from_raw(status.as_raw())),
            outcome => return outcome.is_ok(),
        }
    }
}

/// This process's, but for `except` and theirs.
fn descendants(except: &[Pid]) -> Vec<Pid> {
    let pid = |text: &str| Pid::from_raw(text.parse().ok()?);
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let parents: Vec<_> = entries
        .filter_map(|entry| {
            let child = pid(entry.file_name().to_str()?).filter(|it| !except.contains(it))?;
            // The state and the parent follow the name, which may hold any bytes.
            let stat = fs::read(entry.path().join("stat")).ok()?;
            let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
            Some((child, pid(fields.split_whitespace().nth(1)?)?))
        })
        .collect();
    let (mut found, mut next) = (vec![getpid()], 0);
    while let Some(&parent) = found.get(next) {
        found.extend(parents.iter().filter(|it| it.1 == parent).map(|it| it.0));
        next += 1;
    }
    found.split_off(1)
}
