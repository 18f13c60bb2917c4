//! What can go wrong, with the numbers.

use core::fmt;

/// Why a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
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
    TooLong {
        /// The length of the load.
        len: usize,
        /// The tag's limit.
        max: usize,
    },
    /// The load does not fit in the tag's `max_segments`.
    #[error("at least {needed} segments are needed, but only {max} are allowed")]
    TooManySegments {
        /// The segments that the load takes. Counting stops some thousands past the limit.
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
    /// A source or a filter gave different answers during one load.
    #[error("the source or a filter changed its answer during the load")]
    Inconsistent,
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
    ///
    /// [`Tag::bounce_space`](crate::Tag::bounce_space) says how much is free, and how much is allowed.
    #[error(
        "a load that needs {pages} bounce page(s) would have to wait; \
         `BusBuilder::bounce_pages` raises the pool's limit"
    )]
    WouldWait {
        /// The bounce pages that it needs.
        pages: usize,
    },
    /// No amount of waiting would give the load its bounce space.
    #[error(
        "the load needs {pages} bounce page(s), but the pool can give this tag only {capacity}; \
         `BusBuilder::bounce_pages` raises the pool's limit"
    )]
    PoolTooSmall {
        /// The bounce pages that it needs.
        pages: usize,
        /// The most that one load on the tag can get.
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
    /// The errno that the manual page gives for this error.
    pub const fn errno(&self) -> Errno {
        match self {
            Self::InvalidArgument { .. }
            | Self::TooLong { .. }
            | Self::Unmapped { .. }
            | Self::OutOfRange { .. }
            | Self::AlreadyLoaded
            | Self::NotLoaded
            | Self::WrongDirection
            | Self::Inconsistent
            | Self::NoLockFunction => Errno::EINVAL,
            Self::TooManySegments { .. } => Errno::EFBIG,
            Self::Busy { .. } => Errno::EBUSY,
            Self::WouldWait { .. }
            | Self::PoolTooSmall { .. }
            | Self::OutOfMemory { .. }
            | Self::Exhausted { .. } => Errno::ENOMEM,
            Self::Platform { .. } => Errno::EIO,
        }
    }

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
