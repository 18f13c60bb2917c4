//! Watching a bus from outside, as a checker or a tracer does.
//!
//! An observed bus runs the same engine as any other, and reports each call before and after it.

use core::{ops::Range, panic::Location};

pub use crate::engine::{Cause, Decision};
use crate::{
    Error, TagId,
    raw::{RawMap, SyncOps},
};

/// Hears of every call on a bus. It is never called with the platform's lock held.
pub trait Observer: Send + Sync + 'static {
    /// A call is about to do its work. [`after`](Self::after) follows on the same thread.
    ///
    /// # Errors
    ///
    /// An error fails a creation, an allocation or a load, which injects a fault.
    /// [`Error::Unmapped`] also stops a sync of the explicit API before it touches any memory: it says
    /// that the loaded bytes have gone. Otherwise an error is ignored.
    fn before(&self, call: &Call<'_>) -> Result<(), Error> {
        let _ = call;
        Ok(())
    }

    /// A call has done its work. No callback has run yet. A load that has to wait succeeds here,
    /// with its map [`Deferred`](crate::raw::MapState::Deferred).
    fn after(&self, call: &Call<'_>, outcome: Result<(), Error>) {
        let _ = (call, outcome);
    }

    /// A destroy of `tag`, or of its `map`, was refused with [`Error::Busy`]. It changed nothing.
    fn refused_destroy(
        &self,
        tag: TagId,
        map: Option<&RawMap>,
        location: &'static Location<'static>,
    ) {
        let _ = (tag, map, location);
    }

    /// A layer above the bus is about to clear away a loaded `map` that its driver has left behind.
    fn leaked(&self, map: &RawMap) {
        let _ = map;
    }

    /// The engine has decided something about the load in progress on this thread.
    fn decided(&self, decision: &Decision) {
        let _ = decision;
    }
}

/// One call into busdma.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call<'a> {
    /// What is being done.
    pub operation: Operation,
    /// The tag. Until a new tag exists, its parent.
    pub tag: TagId,
    /// The map, once it exists.
    pub map: Option<&'a RawMap>,
    /// The caller's line. A drop has none, nor has the second half of a deferred load.
    pub location: Option<&'static Location<'static>>,
}

/// What a [`Call`] does.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Creates a tag.
    CreateTag,
    /// The tag's last handle, child and map have gone.
    DestroyTag,
    /// Creates a map.
    CreateMap,
    /// Destroys a map. A map that is dropped while loaded is leaked instead.
    DestroyMap,
    /// Allocates DMA memory, with its map.
    #[non_exhaustive]
    Allocate {
        /// Whether it may sleep.
        may_sleep: bool,
        /// Whether it was allocated as [`self_ordered`](crate::raw::MemoryOptions::self_ordered).
        self_ordered: bool,
    },
    /// Frees DMA memory, with its map.
    Free,
    /// Loads a map, or defers that.
    Load,
    /// Completes a deferred load.
    Resume,
    /// Syncs a mapping. Bounced bytes are copied, and caches maintained, between `before` and `after`.
    #[non_exhaustive]
    Sync {
        /// The operations.
        ops: SyncOps,
        /// The bytes, counted from the start of the load.
        range: Range<usize>,
        /// Whether the safe API made the call. After a transfer's POST sync its buffer may be
        /// borrowed, and nothing else may touch it until the end of the next PRE sync.
        safe: bool,
        /// Whether this is a PREREAD that gives up what the bytes held, and so copies nothing in.
        fill: bool,
    },
    /// The CPU copies items into or out of a [`Memory`](crate::Memory), between `before` and `after`.
    /// A simulated device must not touch that memory meanwhile.
    #[non_exhaustive]
    Access,
    /// Unloads a map, or cancels its deferred load.
    Unload,
}
