//! The live threads and processes. One sleeping lock guards the table and every change to a
//! thread's requests, so suspend, resume, add and exit happen in a single order.

use alloc::vec::Vec;
use core::panic::Location;
use core::time::Duration;

use spin::Once;

use crate::process::ProcessRecord;
use crate::sleep::JOIN;
use crate::sleep_queue::Key;
use crate::sync::{Arc, try_grow};
use crate::thread::{Request, ThreadRecord};
use crate::{Error, Exit, Kernel, Sleep};

/// Both lists are sorted by id, and ids are never reused: what is not here has exited.
pub(crate) struct Table {
    pub(crate) threads: Vec<ThreadEntry>,
    pub(crate) processes: Vec<ProcessEntry>,
    pub(crate) next_thread_id: u64,
    pub(crate) next_process_id: u64,
}

pub(crate) struct ThreadEntry {
    pub(crate) record: Arc<ThreadRecord>,
    /// The thread is in a suspend check, which it leaves only under the table's lock.
    pub(crate) in_check: bool,
    /// How its function ended, if it has and the thread now waits for the rest of its process.
    pub(crate) finished: Option<Exit>,
    /// Lets a suspender see that its request was withdrawn, even if another has been made since.
    pub(crate) resumes: u64,
}

impl ThreadEntry {
    /// Whether the thread is sure to run none of its own code until something releases it.
    pub(crate) fn is_stopped(&self) -> bool {
        self.in_check && !self.record.requested(Request::STOP)
    }
}

pub(crate) struct ProcessEntry {
    pub(crate) record: Arc<ProcessRecord>,
    pub(crate) threads: usize,
    pub(crate) suspend_requested: bool,
    /// As in `ThreadEntry`.
    pub(crate) resumes: u64,
    /// It takes no more threads, and those that it has were asked to stop.
    pub(crate) dying: bool,
    /// The thread that called for the exit, which leaves last.
    pub(crate) last_out: Option<u64>,
    pub(crate) exit: Exit,
}

impl ProcessEntry {
    pub(crate) fn new(record: Arc<ProcessRecord>) -> Self {
        Self {
            record,
            threads: 0,
            suspend_requested: false,
            resumes: 0,
            dying: false,
            last_out: None,
            exit: Exit::NeverRan,
        }
    }
}

impl Table {
    pub(crate) fn new(process0: &Arc<ProcessRecord>) -> Result<Self, Error> {
        let mut processes = Vec::new();
        try_grow(&mut processes)?;
        processes.push(ProcessEntry::new(process0.clone()));
        Ok(Self {
            threads: Vec::new(),
            processes,
            next_thread_id: 1,
            next_process_id: 1,
        })
    }

    pub(crate) fn thread_index(&self, id: u64) -> Result<usize, Error> {
        let found = self
            .threads
            .binary_search_by_key(&id, |entry| entry.record.id);
        found.map_err(|_| Error::Exited)
    }

    pub(crate) fn process_index(&self, id: u64) -> Result<usize, Error> {
        let found = self
            .processes
            .binary_search_by_key(&id, |entry| entry.record.id);
        found.map_err(|_| Error::Exited)
    }

    /// A thread whose function has not ended.
    pub(crate) fn thread(&mut self, id: u64) -> Result<&mut ThreadEntry, Error> {
        let index = self.thread_index(id)?;
        Some(&mut self.threads[index])
            .filter(|entry| entry.finished.is_none())
            .ok_or(Error::Exited)
    }

    pub(crate) fn process(&mut self, id: u64) -> Result<&mut ProcessEntry, Error> {
        let index = self.process_index(id)?;
        Ok(&mut self.processes[index])
    }

    /// A process that is not dying.
    pub(crate) fn live_process(&mut self, id: u64) -> Result<&mut ProcessEntry, Error> {
        Some(self.process(id)?)
            .filter(|entry| !entry.dying)
            .ok_or(Error::Exited)
    }

    pub(crate) fn threads_of(&self, process: u64) -> impl Iterator<Item = &ThreadEntry> {
        self.threads
            .iter()
            .filter(move |entry| entry.record.process.id == process)
    }

    /// The threads that have ever made a suspend check answer for their process, since a helper that
    /// only sleeps never would. Until one has, all of them do.
    pub(crate) fn is_process_stopped(&self, process: u64) -> bool {
        let (mut any_checks, mut all_stopped) = (false, true);
        for entry in self.threads_of(process) {
            let checks = !entry.record.requested(Request::FIRST_CHECK);
            if checks && !entry.is_stopped() {
                return false;
            }
            any_checks |= checks;
            all_stopped &= entry.is_stopped();
        }
        any_checks || all_stopped
    }
}

impl Kernel {
    /// Waits on `watchers` until `find` finds an answer or a failure in the table.
    #[track_caller]
    pub(crate) fn await_answer<T>(
        &self,
        watchers: Key,
        reason: &str,
        timeout: Option<Duration>,
        find: impl Fn(&mut Table) -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        let mut answer = None;
        let sleep = Sleep::new(self, watchers, Some(reason), Location::caller()).timeout(timeout);
        sleep.until(|| {
            answer = find(&mut self.table()).transpose();
            answer.is_some()
        })?;
        answer.expect("the sleep ends well only with an answer")
    }

    /// Waits on `watchers` until `exit` is set.
    #[track_caller]
    pub(crate) fn await_exit(
        &self,
        watchers: Key,
        timeout: Option<Duration>,
        exit: &Once<Exit>,
    ) -> Result<Exit, Error> {
        let sleep = Sleep::new(self, watchers, Some(JOIN), Location::caller()).timeout(timeout);
        sleep.until(|| exit.is_completed())?;
        // The exit is published under the table's lock. Once that is free, all of it shows.
        drop(self.table());
        Ok(exit.wait().clone())
    }
}
