//! A lock, as the checker knows it.

use std::fmt;

use kthread::Channel;

/// What the holder of a lock may do, and where the lock may be taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Style {
    /// Its holder must not sleep, and a filter must not take it.
    #[default]
    Mutex,
    /// A filter may take it.
    Spin,
    /// A mutex that every sleep releases.
    Giant,
    /// Its holder may sleep, so taking it may sleep too.
    Sleepable,
}

/// A lock as another language knows it.
#[derive(Clone, Copy, Debug, Default)]
pub struct ForeignMutex {
    /// Where it lies.
    pub address: usize,
    /// What it was called. Locks whose names lie at one address share a place in the order of locks.
    pub name: Option<&'static str>,
    /// What sort it is.
    pub style: Style,
    /// Whether it has no place in that order, and may be taken anywhere.
    pub is_unordered: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Lock {
    pub(super) channel: Channel,
    pub(super) id: u64,
    pub(super) sort: ForeignMutex,
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let noun = match self.sort.style {
            Style::Sleepable => "lock",
            _ => "mutex",
        };
        match self.sort.name {
            Some(name) => write!(f, "the {noun} `{name}`"),
            None => write!(f, "the {noun} at {:#x}", self.channel.address()),
        }
    }
}
