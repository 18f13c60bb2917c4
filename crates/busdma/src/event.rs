//! What the bus tells of each call. [`observe`](crate::observe) is the public face of this.

use core::{any::Any, ops::Range, panic::Location};

use crate::base::{Error, SyncOps};

/// The driver's line.
pub(crate) type Site = &'static Location<'static>;

/// Tells a tag from the others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TagId(pub(crate) usize);

pub(crate) struct Event<'a> {
    pub(crate) operation: &'a Operation,
    pub(crate) tag: TagId,
    /// A `RawMap`. The bus keeps the listener, and lies below maps, so it cannot name that type.
    pub(crate) map: Option<&'a dyn Any>,
    pub(crate) site: Option<Site>,
}

/// Which of an [`Observer`](crate::observe::Observer)'s methods hears of an event.
#[derive(Clone, Copy)]
pub(crate) enum Moment<'a> {
    Before,
    After(Option<&'a Error>),
    RefusedDestroy,
    Leaked,
}

pub(crate) trait Listener: Send + Sync {
    /// Only its answer to `Before` counts.
    fn hear(&self, event: &Event<'_>, moment: Moment<'_>) -> Result<(), Error>;
}

/// What a [`Call`](crate::observe::Call) does.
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
        /// The bytes, counted from the start of the load. Those of an explicit sync may pass its end.
        range: Range<usize>,
        /// Whether the safe API made the call. After a transfer's POST sync its buffer may be
        /// borrowed, and nothing else may touch it until the end of the next PRE sync.
        safe: bool,
    },
    /// The CPU copies items into or out of a [`Memory`](crate::Memory), between `before` and `after`.
    /// A simulated device must not touch that memory meanwhile.
    #[non_exhaustive]
    Access,
    /// Unloads a map, or cancels its deferred load.
    Unload,
}
