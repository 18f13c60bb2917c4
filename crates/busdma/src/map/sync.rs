//! A map's syncs.

use core::{ops::Range, panic::Location};

use super::{MapState, RawMap, Site};
use crate::{
    Direction, Error,
    direction::SyncOps,
    engine::{ALL, Handover, Holds, Terms},
    observe::Operation,
};

/// A sync, as a caller asks for it.
#[derive(Clone)]
pub(crate) struct Sync {
    pub(crate) ops: SyncOps,
    /// They may reach past the end of the load.
    pub(crate) bytes: Range<usize>,
    /// For the safe API a PREREAD keeps what the CPU has written, in case the device writes less.
    pub(crate) safe: bool,
    pub(crate) fill: bool,
    pub(crate) site: Site,
}

impl Sync {
    /// One of the explicit API.
    #[inline(always)]
    #[track_caller]
    pub(super) fn explicit(ops: SyncOps, bytes: Range<usize>, fill: bool) -> Self {
        let (safe, site) = (false, Location::caller());
        Self {
            ops,
            bytes,
            safe,
            fill,
            site,
        }
    }

    /// The PRE syncs of the safe API.
    #[inline(always)]
    pub(crate) fn before(terms: Terms, site: Site) -> Self {
        let (ops, fill) = (
            SyncOps::before(terms.direction()),
            terms.contains(Terms::FILL),
        );
        Self {
            ops,
            bytes: ALL,
            safe: true,
            fill,
            site,
        }
    }

    /// Its POST syncs, of the first `len` bytes.
    #[inline(always)]
    pub(crate) fn after(direction: Direction, len: usize, site: Site) -> Self {
        Self {
            ops: SyncOps::after(direction),
            bytes: 0..len,
            safe: true,
            fill: false,
            site,
        }
    }

    #[inline(always)]
    pub(super) fn handover(&self) -> Handover {
        match self.ops {
            ops if !ops.contains(SyncOps::PREREAD) => Handover::Publish,
            ops if ops.contains(SyncOps::PREWRITE) => Handover::Preserve,
            _ if self.fill => Handover::Fill,
            _ if self.safe => Handover::Preserve,
            _ => Handover::Discard,
        }
    }
}

/// A sync changes nothing in the map, so threads may do it at the same time.
impl RawMap {
    /// # Safety
    ///
    /// Nothing loads or unloads the map during the call. No other thread writes the bytes, nor reads
    /// them if the device may have written them. The operations suit the load's direction.
    #[inline(always)]
    pub(crate) unsafe fn sync_as(&self, sync: Sync) -> Result<(), Error> {
        let (Sync { ops, bytes, .. }, state) = (&sync, &self.0.state);
        // SAFETY: the caller's promise.
        unsafe {
            match state.holds_plainly() {
                Holds::SEGMENTS if ops.intersects(SyncOps::PRE | SyncOps::POSTREAD) => {
                    self.engine().barrier()
                }
                Holds::SEGMENTS => {}
                _ if !state.is_plainly_loaded() => return self.sync_carefully(sync),
                holds => self.apply(holds, *ops, sync.handover(), bytes),
            }
        }
        Ok(())
    }

    #[inline(always)]
    unsafe fn apply(&self, holds: Holds, ops: SyncOps, how: Handover, bytes: &Range<usize>) {
        // SAFETY: the promise to `sync_as`, and the map is loaded.
        unsafe {
            if ops.contains(SyncOps::POSTREAD) {
                self.engine()
                    .take_back(self.mapping(), holds, bytes.clone());
            }
            if ops.intersects(SyncOps::PRE) {
                self.engine()
                    .hand_over(self.mapping(), holds, how, bytes.clone());
            }
        }
    }

    /// This also checks the direction.
    #[inline(always)]
    pub(super) unsafe fn sync_carefully(&self, sync: Sync) -> Result<(), Error> {
        // Passed whole, it would be built in memory whether or not this is called.
        let Sync {
            ops,
            bytes,
            safe,
            fill,
            site,
        } = sync;
        // SAFETY: the caller's promise.
        unsafe { self.sync_observed((ops, [safe, fill]), bytes, site) }
    }

    #[cold]
    #[inline(never)]
    unsafe fn sync_observed(
        &self,
        (ops, [safe, fill]): (SyncOps, [bool; 2]),
        bytes: Range<usize>,
        site: Site,
    ) -> Result<(), Error> {
        let sync = Sync {
            ops,
            bytes,
            safe,
            fill,
            site,
        };
        let bytes = &sync.bytes;
        // C's callbacks may have changed the segments of a map that nobody observes.
        let size = self
            .tag()
            .bus()
            .observer()
            .map_or(usize::MAX, |_| self.size());
        let range = bytes.start.min(size)..bytes.end.min(size);
        self.observe(
            Operation::Sync {
                ops,
                range,
                safe,
                fill,
            },
            Some(site),
            |admitted| {
                match admitted {
                    _ if self.state() != MapState::Loaded => return Err(Error::NotLoaded),
                    Err(Error::Unmapped { .. }) if !safe => return admitted,
                    _ if !self.permits(ops) => return Err(Error::WrongDirection),
                    // SAFETY: the promise to `sync_as`.
                    _ => unsafe { self.apply(self.0.state.holds(), ops, sync.handover(), bytes) },
                }
                Ok(())
            },
        )
    }
}
