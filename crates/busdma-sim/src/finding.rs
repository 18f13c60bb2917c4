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
    /// A thread slept, or made a call that may sleep, with a `kthread` mutex held.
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
    /// Both sides wrote one line of cached memory between two syncs. Only with `strict`.
    SharedCacheLine,
    /// The CPU read bytes that the device wrote, before their POSTREAD. Only with `watch-cpu`.
    ReadBeforeSync,
    /// Loaded bytes were freed, or their stack frame ended. Only with `watch-cpu`.
    FreedWhileMapped,
    /// The device read bytes that nothing had set. Only with `watch-cpu`.
    UninitialisedData,
    /// A load was refused by a limit that its tag has from a parent. Always a warning.
    InheritedLimit,
    /// An interrupt's filter or handler, or a callout, slept or made a call that may sleep.
    SleepInHandler,
    /// Locks were taken in orders that make a ring, whether or not the threads overlapped.
    LockOrder,
    /// A ranged sync went past the end of its load.
    SyncPastEnd,
    /// A device could see a descriptor's ownership mark before its other fields, or the CPU could read
    /// those before the mark that it tested. Only with `strict`.
    MissingBarrier,
    /// The CPU read or wrote outside a block of the heap, or in a freed one. Only with `watch-cpu`.
    InvalidAccess,
    /// A tag was refused for one of its arguments. Always a warning.
    RefusedTag,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Whether a [`Finding`] fails a test.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Severity {
    /// It does.
    #[default]
    Error,
    /// It is only shown.
    Warning,
}

impl fmt::Display for Severity {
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
    /// Where the mapping was loaded and last synced, and the callers.
    pub notes: Vec<String>,
    /// How often it happened.
    pub count: u64,
    /// What to do about it, in the words of the API that the driver used.
    #[serde(default)]
    pub help: String,
    /// Whether it fails a test.
    #[serde(default)]
    pub severity: Severity,
    /// The function that holds its location, and then that one's callers.
    #[serde(default)]
    pub functions: Vec<String>,
    /// Whether `busdma check --allow` covers it.
    #[serde(default)]
    pub allowed: bool,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{}[{}]: {}\n  --> {}",
            self.severity, self.kind, self.message, self.location
        )?;
        self.notes
            .iter()
            .try_for_each(|note| writeln!(f, "   = note: {note}"))?;
        if self.count > 1 {
            writeln!(f, "   = note: it happened {} times", self.count)?;
        }
        if !self.help.is_empty() {
            writeln!(f, "   = help: {}", self.help)?;
        }
        write!(f, "   = replay: BUSDMA_MACHINE={}", self.machine)
    }
}
