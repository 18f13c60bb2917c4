//! Loading and unloading.

use core::{cell::Cell, panic::Location};

use super::{RawMap, State};
use crate::{
    Direction, Error, Segment,
    engine::{Progress, Request},
    observe::Operation,
    pool::{Job, Waiter},
    source::Source,
    support::OnDrop,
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
    /// The caller has [exclusive use](super#one-user-at-a-time) of the map. The source's bytes stay
    /// allocated and in place until the unload, and can be written if the device may write them.
    /// `source` itself is dropped when the load is done, so it must not be their only owner.
    #[doc(alias("bus_dmamap_load", "BUS_DMA_NOWAIT"))]
    #[inline]
    #[track_caller]
    pub unsafe fn load(
        &self,
        mut source: impl Source,
        direction: Direction,
    ) -> Result<&[Segment], Error> {
        if !self.try_shortly(&mut source, direction) {
            self.load_now(&mut source, direction.into(), Location::caller())?;
        }
        Ok(self.inner().segments.as_slice())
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
            self.unload_slowly(Some(Location::caller()));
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
        mut source: impl Source,
        direction: Direction,
        callback: impl FnOnce(&RawMap, Result<(), Error>) + Send,
    ) -> Result<LoadStatus, Error> {
        let mut outcome = Ok(Progress::Loaded);
        if !self.try_shortly(&mut source, direction) {
            let may_wait = |_| {
                self.tag()
                    .lock_function()
                    .map(drop)
                    .ok_or(Error::NoLockFunction)
            };
            outcome =
                self.load_slowly(&mut source, direction.into(), &may_wait, Location::caller());
        }
        if outcome != Ok(Progress::MustWait) {
            callback(self, outcome.map(drop));
            return outcome.map(|_| LoadStatus::Loaded);
        }
        let finish = move |map: &RawMap| callback(map, map.resume(&mut source));
        // SAFETY: the caller's promise.
        self.enqueue(Waiter::Callback(unsafe { Job::new(finish) }));
        Ok(LoadStatus::Deferred)
    }

    /// Ends the mapping, or cancels a deferred load. It does no sync, and nothing to an unloaded map.
    ///
    /// # Safety
    ///
    /// The caller has [exclusive use](super#one-user-at-a-time) of the map, and the device has
    /// finished with the segments.
    #[doc(alias = "bus_dmamap_unload")]
    #[inline]
    #[track_caller]
    pub unsafe fn unload(&self) {
        self.unload_from(Some(Location::caller()));
    }

    #[inline(always)]
    pub(crate) fn unload_from(&self, location: Option<&'static Location<'static>>) {
        let state = &self.inner().state;
        if matches!(state.get(), State::InPlace | State::Cached) {
            state.set(State::Unloaded);
        } else if state.get() == State::Bounced {
            state.set(State::Unloaded);
            self.release_block();
        } else {
            self.handle().unload_slowly(location);
        }
    }

    #[cold]
    pub(super) fn unload_slowly(&self, location: Option<&'static Location<'static>>) {
        let cancelled = self.observe(Operation::Unload, location, |_| {
            match self.inner().state.replace(State::Unloaded) {
                State::Unloaded | State::InPlace | State::Cached => {}
                State::Bounced => self.release_block(),
                State::Planned => self.release_resources(),
                State::Deferred => return Ok(Some(self.dequeue())),
            }
            Ok(None)
        });
        drop(cancelled);
    }

    #[inline]
    fn try_shortly(&self, source: &mut impl Source, direction: Direction) -> bool {
        // A checker keeps racing threads apart, so it must hear of the call before the map is touched.
        let loaded = self.tag().has_short_paths()
            && self.inner().state.get() == State::Unloaded
            && self.load_shortly::<false>(source);
        if loaded {
            self.inner().direction.set(direction);
        }
        loaded
    }

    pub(crate) fn load_now(
        &self,
        source: &mut impl Source,
        request: Request,
        location: &'static Location<'static>,
    ) -> Result<(), Error> {
        let never = |pages| Err(Error::WouldWait { pages });
        self.load_slowly(source, request, &never, location)
            .map(drop)
    }

    #[inline(never)]
    pub(crate) fn load_slowly(
        &self,
        source: &mut impl Source,
        request: Request,
        may_wait: &dyn Fn(usize) -> Result<(), Error>,
        location: &'static Location<'static>,
    ) -> Result<Progress, Error> {
        if self.load_in_place(source, request).is_some() {
            return Ok(Progress::Loaded);
        }
        // If the observer panics, a load that had to wait never reaches the queue.
        let waits = Cell::new(false);
        let undo = OnDrop(|| {
            if waits.get() {
                self.inner().state.set(State::Unloaded);
            }
        });
        let progress = self.observe(Operation::Load, Some(location), |admitted| {
            if self.inner().state.get() != State::Unloaded {
                return Err(Error::AlreadyLoaded);
            }
            admitted?;
            let progress = self.plan_and_load(source, request, may_wait);
            progress.inspect(|&progress| waits.set(progress == Progress::MustWait))
        });
        undo.disarm();
        progress
    }

    /// Completes a deferred load whose turn has come.
    pub(crate) fn resume(&self, source: &mut impl Source) -> Result<(), Error> {
        self.observe(Operation::Resume, None, |_| {
            self.inner().state.set(State::Unloaded);
            self.tag().deferral_ended();
            self.carry_out(source)
        })
    }
}
