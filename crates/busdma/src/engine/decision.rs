//! What the engine tells an observer.

use crate::limits::TagId;

/// A step in planning a load. Offsets count from the start of the load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// The plan so far does not work, and planning starts over.
    Retry,
    /// A segment other than the first starts here.
    #[non_exhaustive]
    Cut {
        /// Where.
        offset: usize,
        /// Why the previous one ends.
        cause: Cause,
    },
    /// These bytes go to bounce space.
    #[non_exhaustive]
    Bounce {
        /// Where they start.
        offset: usize,
        /// How many there are.
        len: usize,
        /// Why.
        cause: Cause,
    },
}

/// The reason for a [`Decision`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The next bytes lie elsewhere on the bus.
    Gap,
    /// One side is bounced and the other is not.
    BounceEdge,
    /// The tag's alignment.
    Alignment,
    /// The tag's boundary.
    Boundary,
    /// The tag's `max_segment_size`.
    SegmentSize,
    /// The tag's `max_segments`, on a tag that coalesces.
    SegmentCount,
    /// The exclusion window of this tag in the chain.
    Window(TagId),
    /// The bytes share a cache line with other data, and the device may write them.
    CacheLine,
}
