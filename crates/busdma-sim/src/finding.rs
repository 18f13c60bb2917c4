//! What the checker reports.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A kind of mistake. It prints as its fixed name, such as `missing-prewrite`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// The device read bytes that no PREWRITE had followed.
    MissingPrewrite,
    /// The device wrote bytes that had no PREREAD.
    MissingPreread,
    /// A mapping was unloaded with device writes that no POSTREAD had followed.
    MissingPostread,
    /// The CPU and the device wrote the same bytes between a PREREAD and its POSTREAD.
    WriteConflict,
    /// One sync had both PRE and POST operations.
    MixedSync,
    /// A map was synced while it was unloaded or deferred.
    SyncUnloaded,
    /// A loaded map was loaded again.
    DoubleLoad,
    /// A map was used with a tag other than its own. See [`Machine::check_tag`](crate::Machine::check_tag).
    WrongTag,
    /// The device touched a mapping that had been unloaded.
    UseAfterUnload,
    /// The device touched any other address outside its mappings.
    UnmappedAccess,
    /// A callback had to be deferred on a tag with no lock function.
    DeferredWithoutLock,
    /// Two threads were inside calls on one map at once.
    LockNotHeld,
    /// A call that may sleep ran with a `kthread` mutex held.
    SleepUnderLock,
    /// A tag, map, mapping or DMA memory outlived the machine.
    Leak,
    /// A destroyed mutex, map or tag was used, or a mutex was destroyed while a thread slept on it.
    UseAfterDestroy,
    /// A thread ended with a mutex held.
    ExitHoldingLock,
    /// Every thread waits with no time-out, and nothing is left that could wake one.
    Deadlock,
    /// A C mutex was unlocked by a thread that did not hold it, or was used wrongly in another way.
    MutexMisuse,
}

impl Kind {
    pub(crate) fn fix(self) -> &'static str {
        match self {
            Self::MissingPrewrite => {
                "sync with PREWRITE after the CPU's last write, and before the device is told"
            }
            Self::MissingPreread => "sync with PREREAD before the device is told",
            Self::MissingPostread => {
                "sync with POSTREAD once the device is done, before reading and before the unload"
            }
            Self::WriteConflict => "leave these bytes alone from the PREREAD until the POSTREAD",
            Self::MixedSync => "make two syncs: PRE before the transfer, and POST after it",
            Self::SyncUnloaded => {
                "sync between the load and the unload; a deferred map is loaded only once its callback runs"
            }
            Self::DoubleLoad => "unload the map first, or use one map for each transfer in flight",
            Self::WrongTag => "use the tag that the map was created from",
            Self::UseAfterUnload => {
                "stop the device, and wait until it has stopped, before the unload"
            }
            Self::UnmappedAccess => {
                "give the device only the addresses and lengths of loaded segments, in all 64 bits"
            }
            Self::DeferredWithoutLock => "give the tag a lock function, or load without waiting",
            Self::LockNotHeld => "hold the tag's lock for each load, sync and unload",
            Self::SleepUnderLock => "create tags, maps and DMA memory before taking the lock",
            Self::Leak => {
                "finish or unload each mapping, then drop maps, memory and tags, on error paths too"
            }
            Self::UseAfterDestroy => "wait until every user has finished before the destroy",
            Self::ExitHoldingLock => "unlock on every path out of the thread",
            Self::MutexMisuse => {
                "initialise a mutex before its first use, and unlock it once for each lock, on the same thread"
            }
            Self::Deadlock => {
                "take locks in one order, and test a sleep's condition under the lock that its waker holds"
            }
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One mistake, with its repeats merged. It prints like a compiler's error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// What kind of mistake it is.
    pub kind: Kind,
    /// The machine string that replays it.
    pub machine: String,
    /// The driver's call that is most to blame, as `file:line`.
    pub location: String,
    /// What happened the first time.
    pub message: String,
    /// Where the mapping was loaded and last synced.
    pub notes: Vec<String>,
    /// How often it happened.
    pub count: u64,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "error[{}]: {}\n  --> {}",
            self.kind, self.message, self.location
        )?;
        self.notes
            .iter()
            .try_for_each(|note| writeln!(f, "   = note: {note}"))?;
        if self.count > 1 {
            writeln!(f, "   = note: it happened {} times", self.count)?;
        }
        writeln!(f, "   = help: {}", self.kind.fix())?;
        write!(f, "   = replay: BUSDMA_MACHINE={}", self.machine)
    }
}
