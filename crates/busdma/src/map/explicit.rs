//! The operations of the explicit API.

use core::{ops::RangeBounds, panic::Location};

use super::{
    life::{MapState, RawMap},
    load::WITH_LOCK,
    sync::{ALL, Api},
};
use crate::{
    base::{Direction, Error, Segment, SyncOps},
    pool::Job,
    source::Source,
    support::{resolve, within},
};

/// What became of a load that was allowed to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use = "a deferred map has no segments until its callback runs"]
pub enum LoadStatus {
    /// The map has its segments.
    Loaded,
    /// The load is waiting for its turn. This is no error.
    #[doc(alias = "EINPROGRESS")]
    Deferred,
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
    /// `source` itself is dropped before this returns, so it must not be their only owner.
    #[doc(alias("bus_dmamap_load", "BUS_DMA_NOWAIT"))]
    #[inline(always)]
    #[track_caller]
    pub unsafe fn load(
        &self,
        mut source: impl Source,
        direction: Direction,
    ) -> Result<&[Segment], Error> {
        // SAFETY: the caller has the map to itself, and keeps the bytes until the unload.
        unsafe { self.load_for((Location::caller(), None), &mut source, direction, None) }?;
        Ok(self.loaded_segments())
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
        // SAFETY: the caller meets the conditions of `load`.
        let loaded = unsafe { self.load(source, direction) }?;
        let (count, max) = (loaded.len(), segments.len());
        if count > max {
            // SAFETY: the caller has the map to itself, and no device has been told.
            unsafe { self.unload() };
            return Err(Error::too_many_segments(count, max));
        }
        segments[..count].copy_from_slice(loaded);
        Ok(count)
    }

    /// Maps `source` now or when there is bounce space, and then calls `callback` with the outcome.
    ///
    /// If the outcome is known at once the callback runs before this returns, and an error is both
    /// passed to it and returned. A deferred callback runs from [`Bus::run_deferred`](crate::Bus::run_deferred),
    /// under the tag's lock, unless [`unload`](Self::unload) cancels it first. It may sync, unload
    /// and load the map.
    ///
    /// The callback is kept in the map, and must fit in 64 bytes, or the call does not compile.
    ///
    /// # Errors
    ///
    /// As for [`load`](Self::load), with [`Error::NoLockFunction`] in place of `WouldWait`.
    ///
    /// # Safety
    ///
    /// As for [`load`](Self::load) and [`when_loaded`](Self::when_loaded).
    #[doc(alias("bus_dmamap_load", "bus_dmamap_callback_t"))]
    #[track_caller]
    pub unsafe fn load_or_defer(
        &self,
        source: impl Source,
        direction: Direction,
        callback: impl FnOnce(&RawMap, Result<(), Error>) + Send,
    ) -> Result<LoadStatus, Error> {
        // SAFETY: the caller meets the conditions of both calls, and the second follows a deferral.
        unsafe {
            let outcome = self.begin_load(source, direction, true);
            match outcome {
                Ok(LoadStatus::Deferred) => self.when_loaded(callback),
                _ => callback(self, outcome.map(drop)),
            }
            outcome
        }
    }

    /// The first half of [`load_or_defer`](Self::load_or_defer): maps `source` now, or if it
    /// `may_wait` puts the load in the queue. There it needs [`when_loaded`](Self::when_loaded), or an unload.
    ///
    /// # Errors
    ///
    /// As for `load_or_defer` if it may wait, and otherwise as for [`load`](Self::load).
    ///
    /// # Safety
    ///
    /// As for [`load`](Self::load).
    #[inline(always)]
    #[track_caller]
    pub unsafe fn begin_load(
        &self,
        mut source: impl Source,
        direction: Direction,
        may_wait: bool,
    ) -> Result<LoadStatus, Error> {
        let caller = (Location::caller(), WITH_LOCK.filter(|_| may_wait));
        // SAFETY: the caller has the map to itself, and keeps the bytes until the unload.
        unsafe { self.load_for(caller, &mut source, direction, None) }?;
        let is_loaded = self.state() == MapState::Loaded;
        Ok(if is_loaded {
            LoadStatus::Loaded
        } else {
            LoadStatus::Deferred
        })
    }

    /// The second half of [`load_or_defer`](Self::load_or_defer): gives a load in the queue its callback.
    ///
    /// # Safety
    ///
    /// The map's last call was a [`begin_load`](Self::begin_load) that was deferred, and the caller
    /// has [exclusive use](crate::raw#one-user-at-a-time) of it. The tag's lock function really takes the
    /// lock. What the callback borrows stays valid until it has run or been cancelled. If it drops the
    /// map, it does not use its argument afterwards.
    pub unsafe fn when_loaded(&self, callback: impl FnOnce(&RawMap, Result<(), Error>) + Send) {
        // The callback may start at once on another thread, and destroy the map and its tag.
        let bus = self.tag().bus().clone();
        // SAFETY: dropping the real handle cancels the job, so when that runs
        // the map is alive, and the tag's lock gives it exclusive use. The callback is `Send`.
        unsafe {
            let map = self.alias();
            let job = Job::new(move || callback(&map, map.resume()));
            (self.extra()).inspect(|it| bus.lock().call_back(&it.loan, job));
        }
    }

    /// Ends the mapping, or cancels a deferred load. It does no sync, and nothing to an unloaded map.
    ///
    /// # Safety
    ///
    /// The caller has [exclusive use](crate::raw#one-user-at-a-time) of the map, and the device has
    /// finished with the segments.
    #[doc(alias = "bus_dmamap_unload")]
    #[track_caller]
    pub unsafe fn unload(&self) {
        // SAFETY: the caller has the map to itself, and its device has finished.
        unsafe { self.unload_at(Some(Location::caller())) }
    }

    /// Syncs the whole mapping.
    ///
    /// Of a bounced load's `PREREAD`s, only the first copies the buffer into bounce space: the device may
    /// have written there since the `POSTREAD`. Add `PREWRITE` to show it what the CPU has written.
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
        // SAFETY: the caller's conditions are this call's.
        unsafe { self.sync_bytes((Api::Explicit, ops), ALL, Location::caller()) }
    }

    /// Syncs some bytes, counted from the start of the load.
    ///
    /// Caches are maintained in whole lines. So on a bus that is not coherent, the CPU and the device
    /// cannot work on one line at the same time, unless the memory is coherent.
    ///
    /// # Errors
    ///
    /// As for [`sync`](Self::sync), and [`Error::OutOfRange`]. A length often comes from the device, so
    /// the part of such a range that lies within the load has still been synced.
    ///
    /// # Safety
    ///
    /// As for `sync`, for the bytes of the mapping in the cache lines that `range` touches. A bounced
    /// load's first `PREREAD` reads all its bytes, whatever the range.
    #[track_caller]
    pub unsafe fn sync_range(
        &self,
        ops: SyncOps,
        range: impl RangeBounds<usize>,
    ) -> Result<(), Error> {
        // SAFETY: the caller's conditions are this call's, and the tag says whether the device snoops.
        unsafe { self.sync_range_as(ops, range, self.tag().is_coherent()) }
    }

    /// Like [`sync_range`](Self::sync_range), for a layer that learns only at the sync whether its device
    /// `snoops`. That takes the place of the tag's coherence.
    ///
    /// # Errors
    ///
    /// As for `sync_range`.
    ///
    /// # Safety
    ///
    /// As for `sync_range`. If the device does not snoop and may write the bytes, they share no cache line
    /// with other data, unless the tag is not coherent either.
    #[track_caller]
    pub unsafe fn sync_range_as(
        &self,
        ops: SyncOps,
        range: impl RangeBounds<usize>,
        snoops: bool,
    ) -> Result<(), Error> {
        let is_news = snoops != self.tag().is_coherent();
        let api = is_news.then_some(Api::Snooping(snoops));
        let (request, size) = ((api.unwrap_or(Api::Explicit), ops), self.size());
        let range = resolve(range, size);
        // The end of `ALL` stands for that of the load, and this range's must not.
        let bytes = range.start..range.end.min(ALL.end - 1);
        // SAFETY: the caller's conditions are this call's.
        unsafe { self.sync_bytes(request, bytes, Location::caller()) }?;
        within(range, size).map(drop)
    }
}
