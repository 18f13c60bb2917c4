//! An IOMMU's page tables.

use super::platform::Run;
use crate::base::{BusAddr, Direction, Error, PhysAddr};

/// One IOMMU domain. busdma chooses the addresses; this trait edits the tables.
///
/// Its methods run inside loads and unloads, without the platform's lock, and perhaps on several
/// CPUs at once for different addresses.
///
/// # Safety
///
/// Devices must reach the memory that the methods say they do, and no longer than they say. The
/// addresses that its bus may use are that bus's alone.
pub unsafe trait Iommu: Send + Sync + 'static {
    /// Lets devices reach `run` at `at`, in `direction` only. Both are whole pages.
    ///
    /// # Errors
    ///
    /// [`Error::Exhausted`] or [`Error::Platform`], with no part of `run` left mapped. That
    /// includes addresses that the hardware cannot map.
    ///
    /// # Safety
    ///
    /// Nothing is mapped in that range, and `run` stays allocated until
    /// [`unmap`](Self::unmap) has been called for it.
    unsafe fn map(&self, at: BusAddr, run: Run, direction: Direction) -> Result<(), Error>;

    /// Removes every mapping in `len` bytes from `at`, and returns once no device can use them.
    ///
    /// The range may have holes, but never splits what one call of [`map`](Self::map) made.
    ///
    /// # Errors
    ///
    /// Any, if the range may still be live. busdma then never uses those addresses again, and counts
    /// a [failed unmap](crate::Counters::failed_unmaps). The memory still goes back to its owner,
    /// and a later load may allocate.
    ///
    /// # Safety
    ///
    /// The range is the caller's own.
    unsafe fn unmap(&self, at: BusAddr, len: usize) -> Result<(), Error>;

    /// The physical address behind a mapped one. Only asked on a bus that is not coherent.
    fn lookup(&self, at: BusAddr) -> Option<PhysAddr>;

    /// Where all of `run` is already mapped, contiguously and for as long as it stays allocated.
    ///
    /// A load of such memory maps nothing, if those addresses suit its tag.
    fn resident(&self, run: Run, direction: Direction) -> Option<BusAddr> {
        let _ = (run, direction);
        None
    }
}
