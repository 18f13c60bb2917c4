//! What can go wrong, with the numbers.

use core::fmt;

const RAISE: &str = "`BusBuilder::bounce_pages` raises the pool's limit";

/// Why a call failed.
///
/// Match a variant with `..`: those that only busdma makes may gain fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
// With a whole word for its tag, an error is moved in a few instructions.
#[repr(usize)]
pub enum Error {
    /// A value that the call cannot take.
    #[error("{name} is {value}, but must be {expected}")]
    InvalidArgument {
        /// The argument.
        name: &'static str,
        /// What was given.
        value: u64,
        /// What would do.
        expected: &'static str,
    },
    /// The load is longer than the tag's `max_size`.
    #[error("{len} bytes are more than the tag's max_size of {max}")]
    #[non_exhaustive]
    TooLong {
        /// The length of the load.
        len: usize,
        /// The tag's limit.
        max: usize,
    },
    /// The load does not fit in the tag's `max_segments`.
    #[error("at least {needed} segments are needed, but only {max} are allowed")]
    #[non_exhaustive]
    TooManySegments {
        /// The segments that the load takes at least. The planner stops at one past the limit.
        needed: usize,
        /// The limit.
        max: usize,
    },
    /// The platform has no translation for a part of the source.
    #[error("address {address:#x} is not mapped memory")]
    Unmapped {
        /// The virtual or physical address.
        address: u64,
    },
    /// A range lies outside the mapping or the memory.
    #[error("{start}..{end} is not within 0..{len}")]
    #[non_exhaustive]
    OutOfRange {
        /// The start of the range.
        start: usize,
        /// The end of the range.
        end: usize,
        /// The length of what it was applied to.
        len: usize,
    },
    /// A load of a map that is loaded or deferred.
    #[error("the map is already loaded")]
    AlreadyLoaded,
    /// A sync of a map that is unloaded or still deferred.
    #[error("the map is not loaded")]
    NotLoaded,
    /// A read sync of a mapping that the device may not write.
    #[error("PREREAD and POSTREAD do not apply to a mapping whose direction is ToDevice")]
    WrongDirection,
    /// A filter has refused DMA memory that it had accepted.
    #[error("a filter changed its answer")]
    Inconsistent,
    /// The load needs bounce space, and its tag [never bounces](crate::TagBuilder::never_bounce).
    #[error("the buffer cannot be used in place, and the tag does not bounce")]
    WouldBounce,
    /// A callback would have been deferred, and the tag has no lock to run it under.
    #[error("the load must wait for bounce space, but the tag has no lock function")]
    NoLockFunction,
    /// The map is loaded, or the tag has maps or DMA memory.
    #[error("still in use by {users} map(s) or mapping(s)")]
    Busy {
        /// The tag's maps, or the map's one mapping.
        users: usize,
    },
    /// The load would have to wait: for bounce space, or behind earlier loads.
    #[error("a load that needs {pages} bounce page(s) would have to wait: {space}; {RAISE}")]
    #[non_exhaustive]
    WouldWait {
        /// The bounce pages that it needs.
        pages: usize,
        /// What its tag had at that moment.
        space: BounceSpace,
    },
    /// No amount of waiting would give the load its bounce space.
    #[error(
        "the load's {pages} bounce page(s) can never be found among the {capacity} that this tag can get; {RAISE}"
    )]
    #[non_exhaustive]
    PoolTooSmall {
        /// The bounce pages that it needs.
        pages: usize,
        /// The most that one load on the tag can get. They may lie too far apart for its segments.
        capacity: usize,
    },
    /// The heap or the platform has no suitable memory.
    #[error("out of memory for {bytes} bytes")]
    OutOfMemory {
        /// The size that was asked for.
        bytes: usize,
    },
    /// A limited resource has run out.
    #[error("out of {resource} (limit: {limit})")]
    Exhausted {
        /// What has run out.
        resource: &'static str,
        /// How much of it there is.
        limit: u64,
    },
    /// The platform or its IOMMU failed in another way.
    #[error("{reason} (code {code})")]
    Platform {
        /// What failed.
        reason: &'static str,
        /// The platform's own code for it, or 0.
        code: i32,
    },
}

impl Error {
    /// [`TooManySegments`](Self::TooManySegments), for a layer that has a limit of its own.
    pub const fn too_many_segments(needed: usize, max: usize) -> Self {
        Self::TooManySegments { needed, max }
    }

    /// The errno that the manual page gives for this error.
    pub const fn errno(&self) -> Errno {
        match self {
            Self::TooManySegments { .. } => Errno::EFBIG,
            Self::Busy { .. } => Errno::EBUSY,
            Self::WouldWait { .. } | Self::PoolTooSmall { .. } => Errno::ENOMEM,
            Self::OutOfMemory { .. } | Self::Exhausted { .. } => Errno::ENOMEM,
            Self::Platform { .. } => Errno::EIO,
            // All the others are mistakes in the call.
            _ => Errno::EINVAL,
        }
    }

    /// [`InvalidArgument`](Self::InvalidArgument), unless the condition holds.
    pub(crate) fn require(
        holds: bool,
        name: &'static str,
        value: u64,
        expected: &'static str,
    ) -> Result<(), Self> {
        holds.then_some(()).ok_or(Self::InvalidArgument {
            name,
            value,
            expected,
        })
    }
}

/// The part of the bounce pool that one tag can use, in pages. It displays as a sentence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BounceSpace {
    /// Those that a load could have now.
    pub free: usize,
    /// Those that it has, less other tags' reserves. No load gets more.
    pub size: usize,
    /// Those that it may grow to, as maps are created.
    pub allowed: usize,
}

impl fmt::Display for BounceSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (free, size, allowed) = (self.free, self.size, self.allowed);
        write!(f, "{free} of the tag's {size} bounce page(s) are free")?;
        write!(f, ", and {allowed} are allowed")
    }
}

/// The class of an [`Error`]. The numbers are the same on FreeBSD and Linux.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(i32)]
pub enum Errno {
    /// The platform failed.
    EIO = 5,
    /// A resource has run out.
    ENOMEM = 12,
    /// The object is in use.
    EBUSY = 16,
    /// The call is invalid.
    EINVAL = 22,
    /// There are too many segments.
    EFBIG = 27,
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// An [`Error`], with what the failed call had taken by value. `?` turns it into the error.
#[derive(thiserror::Error)]
#[error("{error}")]
pub struct Rejected<T> {
    /// Why the call failed.
    pub error: Error,
    /// What it was given, unchanged.
    pub value: T,
}

impl<T> fmt::Debug for Rejected<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T> From<Rejected<T>> for Error {
    fn from(rejected: Rejected<T>) -> Self {
        rejected.error
    }
}
