//! The operations of the explicit API.

use core::{mem::MaybeUninit, ops::RangeBounds, panic::Location, ptr::NonNull};

use super::{MapState, Outcome, RawMap, Request, Sole, Sync};
use crate::{
    Direction, Error, Segment,
    direction::SyncOps,
    engine::{ALL, Terms},
    pool::Job,
    source::Source,
    support::within,
};

/// What became of a load that was allowed to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use = "a deferred map has no segments until its callback runs"]
pub enum LoadStatus {
    /// The map is loaded, and the callback has run.
    Loaded,
    /// The callback will run later. This is no error.
    #[doc(alias = "EINPROGRESS")]
    Deferred,
}

/// A source that can be moved without ending the rights of the pointers that it has given out.
pub(super) struct Parked<S>(MaybeUninit<S>);

impl<S> Parked<S> {
    #[inline(always)]
    pub(super) fn new(source: S) -> Self {
        Self(MaybeUninit::new(source))
    }

    #[inline(always)]
    fn get(&mut self) -> &mut S {
        // SAFETY: it is initialised until the drop.
        unsafe { self.0.assume_init_mut() }
    }
}

impl<S> Drop for Parked<S> {
    fn drop(&mut self) {
        // SAFETY: as in `get`.
        unsafe { self.0.assume_init_drop() }
    }
}

impl RawMap {
    /// Maps `source` now or not at all, and returns the segments. It does no sync.
    ///
    /// # Errors
    ///
    /// [`Error::TooLong`], [`Error::TooManySegments`], [`Error::WouldWait`], [`Error::PoolTooSmall`],
    /// [`Error::Unmapped`], or the IOMMU's: the map is then unloaded and holds nothing.
    /// [`Error::AlreadyLoaded`] leaves the earlier load as it was.
    ///
    /// # Safety
    ///
    /// The caller has [exclusive use](crate::raw#one-user-at-a-time) of the map. The source's bytes stay
    /// allocated and in place until the unload, and can be written if the device may write them.
    /// `source` itself is dropped when the load is done, so it must not be their only owner.
    #[doc(alias("bus_dmamap_load", "BUS_DMA_NOWAIT"))]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn load(
        &self,
        mut source: impl Source,
        direction: Direction,
    ) -> Result<&[Segment], Error> {
        // SAFETY: the caller's promise.
        let loaded = unsafe {
            self.load_on(
                &mut source,
                Request::new(Terms::of(direction), Location::caller()),
            )
        };
        loaded.map(|_| self.loaded_segments())
    }

    /// Like [`load`](Self::load), but copies the segments into `segments` and returns their number.
    ///
    /// # Errors
    ///
    /// As for `load`. [`Error::TooManySegments`] also if `segments` is too short.
    ///
    /// # Safety
    ///
    /// As for `load`.
    #[doc(alias = "bus_dmamap_load_mbuf_sg")]
    #[track_caller]
    pub unsafe fn load_into(
        &self,
        source: impl Source,
        direction: Direction,
        segments: &mut [Segment],
    ) -> Result<usize, Error> {
        // SAFETY: the caller's promise.
        let loaded = unsafe { self.load(source, direction) }?;
        let (needed, max) = (loaded.len(), segments.len());
        if needed > max {
            // SAFETY: the caller's promise, and no device has been told.
            unsafe { self.unload() };
            return Err(Error::TooManySegments { needed, max });
        }
        segments[..needed].copy_from_slice(loaded);
        Ok(needed)
    }

    /// Maps `source` now or when there is bounce space, and then calls `callback` with the outcome.
    ///
    /// If the outcome is known at once the callback runs before this returns, and an error is both
    /// passed to it and returned. A deferred callback runs from [`Bus::run_deferred`](crate::Bus::run_deferred),
    /// under the tag's lock, unless [`unload`](Self::unload) cancels it first. It may sync, unload
    /// and load the map.
    ///
    /// The source and the callback are kept in the map, and must fit in 64 bytes together, or the
    /// call does not compile.
    ///
    /// # Errors
    ///
    /// As for [`load`](Self::load), with [`Error::NoLockFunction`] in place of `WouldWait`.
    ///
    /// # Safety
    ///
    /// As for `load`. Also, `source` may be used and dropped on another thread, and what it and the
    /// callback borrow stays valid until the callback has run or been cancelled. The tag's lock
    /// function really takes the lock, and the callback does not load a map that has been dropped.
    #[doc(alias("bus_dmamap_load", "bus_dmamap_callback_t"))]
    #[inline]
    #[track_caller]
    pub unsafe fn load_or_defer(
        &self,
        source: impl Source,
        direction: Direction,
        callback: impl FnOnce(&RawMap, Result<(), Error>) + Send,
    ) -> Result<LoadStatus, Error> {
        let waiting = match self.tag().rules().account.profile.lock {
            Some(_) => Terms::MAY_WAIT,
            None => Terms::LACKS_LOCK,
        };
        let request = Request::new(Terms::of(direction) | waiting, Location::caller());
        let mut source = Parked::new(source);
        // SAFETY: the caller's promise.
        let outcome = unsafe { self.load_on(source.get(), request) };
        match outcome {
            // SAFETY: as above.
            Ok(LoadStatus::Deferred) => unsafe { self.defer(source, callback) },
            _ => callback(self, outcome.map(drop)),
        }
        outcome
    }

    /// Ends the mapping, or cancels a deferred load. It does no sync, and nothing to an unloaded map.
    ///
    /// # Safety
    ///
    /// The caller has [exclusive use](crate::raw#one-user-at-a-time) of the map, and the device has
    /// finished with the segments.
    #[doc(alias = "bus_dmamap_unload")]
    #[inline]
    #[track_caller]
    pub unsafe fn unload(&self) {
        // SAFETY: the caller's promise.
        unsafe { Sole::assume(self) }.unload(Some(Location::caller()));
    }

    /// Syncs the whole mapping.
    ///
    /// # Errors
    ///
    /// [`Error::NotLoaded`] or [`Error::WrongDirection`].
    ///
    /// # Safety
    ///
    /// The caller has [exclusive use](crate::raw#one-user-at-a-time) of the map. No other thread writes
    /// the loaded bytes during the call. For `PREREAD` and `POSTREAD`, which may change them, nothing
    /// reads them either.
    #[doc(alias = "bus_dmamap_sync")]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn sync(&self, ops: SyncOps) -> Result<(), Error> {
        // SAFETY: the caller's promise.
        unsafe { self.sync_explicitly(Sync::explicit(ops, ALL, false)) }
    }

    /// Syncs some bytes, counted from the start of the load.
    ///
    /// Caches are maintained in whole lines. So on a bus that is not coherent, the CPU and the device
    /// cannot work on one line at the same time, unless the memory is coherent.
    ///
    /// # Errors
    ///
    /// As for [`sync`](Self::sync), and [`Error::OutOfRange`].
    ///
    /// # Safety
    ///
    /// As for `sync`, for the bytes of the mapping in the cache lines that `range` touches.
    #[inline]
    #[track_caller]
    pub unsafe fn sync_range(
        &self,
        ops: SyncOps,
        range: impl RangeBounds<usize>,
    ) -> Result<(), Error> {
        let range = match self.state() {
            MapState::Loaded => within(range, self.size())?,
            _ => 0..0,
        };
        // SAFETY: the caller's promise.
        unsafe { self.sync_explicitly(Sync::explicit(ops, range, false)) }
    }

    /// A `PREREAD` of the whole mapping that copies nothing into bounce space, as for [`Fill`](crate::Fill).
    ///
    /// # Errors
    ///
    /// As for [`sync`](Self::sync).
    ///
    /// # Safety
    ///
    /// As for `sync`.
    #[inline]
    #[track_caller]
    pub unsafe fn sync_to_fill(&self) -> Result<(), Error> {
        // SAFETY: the caller's promise.
        unsafe { self.sync_explicitly(Sync::explicit(SyncOps::PREREAD, ALL, true)) }
    }

    /// # Safety
    ///
    /// As for [`load`](Self::load). If the load is deferred, the caller puts it in the queue.
    #[inline(always)]
    pub(super) unsafe fn begin_load(&self, source: &mut impl Source, request: Request) -> Outcome {
        // SAFETY: the caller's promise.
        let mut sole = unsafe { Sole::assume(self) };
        // SAFETY: as above.
        let outcome = unsafe { sole.load(source, request) };
        if matches!(outcome, Outcome::Loaded | Outcome::Deferred) {
            self.0.terms.set(request.terms);
        }
        if outcome == Outcome::Loaded && request.terms.contains(Terms::MAY_WAIT) {
            sole.note_no_wait(request.terms);
        }
        outcome
    }

    /// The same, with the error.
    #[inline(always)]
    pub(crate) unsafe fn load_on(
        &self,
        source: &mut impl Source,
        request: Request,
    ) -> Result<LoadStatus, Error> {
        // SAFETY: the caller's promise.
        let (outcome, sole) = unsafe { (self.begin_load(source, request), Sole::assume(self)) };
        sole.result(outcome)
            .map_err(|error| request.explain(error))?;
        Ok(match outcome {
            Outcome::Deferred => LoadStatus::Deferred,
            _ => LoadStatus::Loaded,
        })
    }

    /// # Safety
    ///
    /// As for [`load_or_defer`](Self::load_or_defer), and the load of `source` has just been deferred.
    #[inline(always)]
    pub(super) unsafe fn defer(
        &self,
        mut source: Parked<impl Source>,
        callback: impl FnOnce(&RawMap, Result<(), Error>) + Send,
    ) {
        // SAFETY: the caller's promise. The callback runs under the tag's lock, so the map is alive, and
        // is its own.
        unsafe {
            let finish = move |map: NonNull<()>| {
                let map = Self::borrow_raw(map);
                let mut sole = Sole::assume(&map);
                let outcome = sole.resume(
                    source.get(),
                    Request::new(Terms::empty(), Location::caller()),
                );
                callback(&map, sole.result(outcome));
            };
            Sole::assume(self).enqueue(Some(Job::new(finish, self.pointer())));
        }
    }

    #[inline(always)]
    unsafe fn sync_explicitly(&self, sync: Sync) -> Result<(), Error> {
        // SAFETY: the promise to `sync`.
        unsafe {
            match self.permits(sync.ops) {
                true => self.sync_as(sync),
                false => self.sync_carefully(sync),
            }
        }
    }

    #[inline(always)]
    pub(super) fn permits(&self, ops: SyncOps) -> bool {
        !ops.intersects(SyncOps::READS) || self.0.terms.get().contains(Terms::DEVICE_WRITES)
    }
}
