//! The operations of the explicit API.

use core::{mem::MaybeUninit, ops::RangeBounds, panic::Location, ptr::NonNull};

use super::{MapState, Outcome, RawMap, Request, Sole, Sync};
use crate::{
    Direction, Error, Segment,
    direction::SyncOps,
    engine::{ALL, Direct, Dispatch, Indirect, Terms},
    pool::Job,
    port::{Platform, Run},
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
struct Parked<S>(MaybeUninit<S>);

impl<S> Parked<S> {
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
                Indirect,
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
        let lacks_lock = self.tag().rules().account.profile.lock.is_none();
        let terms = Terms::of(direction)
            | if lacks_lock {
                Terms::empty()
            } else {
                Terms::MAY_WAIT
            };
        let request = Request {
            terms,
            lacks_lock,
            site: Location::caller(),
        };
        let mut source = Parked(MaybeUninit::new(source));
        // SAFETY: the caller's promise.
        let outcome = unsafe { self.load_on(Indirect, source.get(), request) };
        if outcome == Ok(LoadStatus::Loaded) {
            // SAFETY: the caller's promise.
            unsafe { Sole::assume(self) }.note_no_wait();
        }
        if outcome != Ok(LoadStatus::Deferred) {
            callback(self, outcome.map(drop));
            return outcome;
        }
        // SAFETY: the caller's promise. The callback runs under the tag's lock, so the map is alive, and
        // is its own.
        unsafe {
            let finish = move |map: NonNull<()>| {
                let map = Self::borrow_raw(map);
                let mut sole = Sole::assume(&map);
                let outcome = sole.resume(source.get(), None);
                callback(&map, sole.result(outcome));
            };
            let job = Job::new(finish, self.pointer());
            Sole::assume(self).enqueue(Some(job));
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
        unsafe { self.sync_explicitly(Indirect, ops, ALL, false) }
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
        unsafe { self.sync_explicitly(Indirect, ops, range, false) }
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
        unsafe { self.sync_explicitly(Indirect, SyncOps::PREREAD, ALL, true) }
    }

    /// The bus's platform. This and the next three are for the C library, and are no stable interface.
    ///
    /// # Safety
    ///
    /// The map's bus was built on a `P`.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn platform<P: Platform>(&self) -> &P {
        // SAFETY: the caller's promise.
        unsafe { NonNull::from(self.engine()).cast().as_ref() }
    }

    /// [`load`](Self::load), compiled into its caller.
    ///
    /// # Safety
    ///
    /// As for `load`, and `platform` is the bus's.
    #[doc(hidden)]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn load_inline(
        &self,
        platform: &impl Platform,

        mut source: impl Source,
        direction: Direction,
    ) -> Result<&[Segment], Error> {
        let request = Request::new(Terms::of(direction), Location::caller());
        // SAFETY: the caller's promise.
        unsafe { self.load_on(Direct(platform), &mut source, request) }
            .map(|_| self.loaded_segments())
    }

    /// [`load`](Self::load), if the map is unloaded and the bytes need nothing but one segment in place.
    ///
    /// # Safety
    ///
    /// As for `load`, and `run` is the platform's answer for the start of the `len` bytes.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn load_in_place(
        &self,
        run: Run,
        len: usize,
        direction: Direction,
    ) -> Option<&[Segment]> {
        // SAFETY: the caller's promise.
        unsafe { Sole::assume(self) }
            .load_in_place(run, len)
            .then(|| {
                self.0.direction.set(direction);
                self.loaded_segments()
            })
    }

    /// [`sync`](Self::sync), compiled into its caller.
    ///
    /// # Safety
    ///
    /// As for `sync`, and `platform` is the bus's.
    #[doc(hidden)]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn sync_inline(&self, platform: &impl Platform, ops: SyncOps) -> Result<(), Error> {
        // SAFETY: the caller's promise.
        unsafe { self.sync_explicitly(Direct(platform), ops, ALL, false) }
    }

    /// # Safety
    ///
    /// As for [`load`](Self::load). If the load is deferred, the caller puts it in the queue.
    #[inline(always)]
    pub(crate) unsafe fn load_on(
        &self,
        way: impl Dispatch,
        source: &mut impl Source,
        request: Request,
    ) -> Result<LoadStatus, Error> {
        // SAFETY: the caller's promise.
        let mut sole = unsafe { Sole::assume(self) };
        // SAFETY: as above.
        let outcome = unsafe { sole.load(way, source, request) };
        sole.result(outcome)
            .map_err(|error| request.explain(error))?;
        self.0.direction.set(request.terms.direction());
        Ok(if outcome == Outcome::Deferred {
            LoadStatus::Deferred
        } else {
            LoadStatus::Loaded
        })
    }

    #[inline(always)]
    #[track_caller]
    unsafe fn sync_explicitly(
        &self,
        way: impl Dispatch,
        ops: SyncOps,
        bytes: core::ops::Range<usize>,
        fill: bool,
    ) -> Result<(), Error> {
        let sync = Sync {
            ops,
            bytes,
            safe: false,
            fill,
            site: Location::caller(),
        };
        // SAFETY: the promise to `sync`.
        unsafe {
            if self.permits(ops) {
                self.sync_as(way, sync)
            } else {
                self.sync_carefully(sync)
            }
        }
    }

    #[inline(always)]
    pub(super) fn permits(&self, ops: SyncOps) -> bool {
        !ops.intersects(SyncOps::READS) || self.direction().device_writes()
    }
}
