//! What happens to a load. Offsets count from its start.

use std::ops::Range;

use busdma::raw::SyncOps;

use crate::site::Site;

/// One call of a sync.
pub(crate) struct Sync {
    pub(crate) ops: SyncOps,
    pub(crate) range: Range<usize>,
    /// Whether the safe API made it.
    pub(crate) safe: bool,
    pub(crate) site: Site,
}

#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    /// The machine is about to touch these of the caller's bytes.
    Touching(&'a Range<usize>),
    /// A sync is about to move bytes.
    Syncing(&'a Sync),
    /// It has moved them.
    Synced(&'a Sync),
    /// A device tries to write, if that is `true`, or else to read. An IOMMU may yet refuse it.
    Accessing(&'a Range<usize>, bool),
    /// A device has read.
    Read(&'a Range<usize>),
    /// A device has written.
    Wrote(&'a Range<usize>),
    /// The driver has made no call for a while.
    Idle,
    /// No more syncs or accesses will come.
    Ending,
}
