//! What threads are doing, and how they ended.

use alloc::{format, string::String, vec::Vec};
use core::fmt;

use crate::{Channel, Kernel, Thread};

/// What a thread is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// Its function has not started.
    Created,
    /// It is running or ready to, or is blocked in something that this crate does not see.
    Running,
    /// It sleeps on a channel, or waits for a mutex or another thread.
    #[non_exhaustive]
    Sleeping {
        /// What it sleeps on.
        channel: Channel,
        /// Why.
        reason: Reason,
    },
    /// It has stopped in a suspend check.
    Suspended,
    /// It has ended.
    Exited,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Created => "created",
            Self::Running => "running",
            Self::Sleeping { .. } => "sleeping",
            Self::Suspended => "suspended",
            Self::Exited => "exited",
        })
    }
}

/// A copy of the first 23 bytes of a sleep's reason.
#[derive(Clone, Copy, PartialEq, Eq)]
#[doc(alias = "wmesg")]
pub struct Reason {
    bytes: [u8; Self::CAPACITY],
    len: u8,
}

impl Reason {
    const CAPACITY: usize = 23;

    pub(crate) fn new(text: &str) -> Self {
        let mut len = text.len().min(Self::CAPACITY);
        while !text.is_char_boundary(len) {
            len -= 1;
        }
        let mut bytes = [0; Self::CAPACITY];
        bytes[..len].copy_from_slice(&text.as_bytes()[..len]);
        let len = len as u8;
        Self { bytes, len }
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len.into()]).unwrap_or_default()
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// How a thread or process ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exit {
    /// It returned or exited, with this code.
    Code(i32),
    /// It panicked, with this message.
    Panicked(String),
    /// It was created stopped and never started, or the host could not create it.
    NeverRan,
}

/// Told of each change of a thread's state, for tracing. See
/// [`KernelBuilder::observer`](crate::KernelBuilder::observer).
///
/// A thread's changes arrive in order, from [`State::Created`] to [`State::Exited`], and the last
/// comes before any join from outside its process returns. The observer may read handles and the clock. It must not sleep
/// on a channel or a [`Mutex`](crate::Mutex), or create or control threads. A panic in it aborts
/// the program.
pub trait Observer: Send + Sync + 'static {
    /// `thread` is entering `state`.
    fn state_changed(&self, thread: &Thread, state: State);
}

impl<F: Fn(&Thread, State) + Send + Sync + 'static> Observer for F {
    fn state_changed(&self, thread: &Thread, state: State) {
        self(thread, state);
    }
}

/// The live threads and their states, from [`Kernel::ps`]. It displays as a table.
#[derive(Clone, Debug)]
pub struct Listing(Vec<(Thread, State)>);

impl Listing {
    /// The threads, by process and then by age.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Thread, State)> {
        self.0.iter().map(|(thread, state)| (thread, *state))
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  PID   TID CPU STATE     {:32} NAME", "SLEEPS ON")?;
        for (thread, state) in self.iter() {
            let cpu = thread.cpu().map_or("-".into(), |cpu| format!("{cpu}"));
            let sleeps_on = match state {
                State::Sleeping { channel, reason } => {
                    format!("{reason} ({:#x})", channel.address())
                }
                _ => "-".into(),
            };
            let (process, id, name) = (&thread.record.process, thread.id(), thread.name());
            write!(
                f,
                "{:5} {id:5} {cpu:>3} {state:9} {sleeps_on:32} ",
                process.id
            )?;
            writeln!(f, "{}/{name}", process.name)?;
        }
        Ok(())
    }
}

impl Kernel {
    /// Lists the live threads: their names, their states and what they sleep on.
    pub fn ps(&self) -> Listing {
        let table = self.table();
        let threads = table
            .threads
            .iter()
            .map(|entry| Thread::new(self, &entry.record));
        let mut rows: Vec<_> = threads
            .map(|thread| (thread.clone(), thread.state()))
            .collect();
        drop(table);
        rows.sort_by_key(|(thread, _)| thread.record.process.id);
        Listing(rows)
    }
}
