//! A map's creation and its end, and what can be asked of it in between.

use core::{mem::ManuallyDrop, panic::Location, ptr, ptr::NonNull};

use super::storage::{self, Extra, Header, State};
use crate::{
    base::{Direction, Error, Rejected, Segment},
    event::{Event, Moment, Operation, Site},
    plan::Records,
    support::{OnDrop, impl_debug},
    tag::Tag,
};

/// The resources for one mapping at a time.
///
/// Dropping a deferred map cancels its load. Dropping a loaded one leaks it, with its bounce space
/// and IOMMU entries, because the device may still be using them.
#[doc(alias = "bus_dmamap_t")]
pub struct RawMap {
    /// It is in the handle, so that a load can start before the map's own memory has reached the cache.
    tag: ManuallyDrop<Tag>,
    header: NonNull<Header>,
}

// SAFETY: the map's cells are changed only by unsafe methods, whose caller has the map to itself, or by
// whoever owns it. The pool reaches its loan under the platform's lock.
unsafe impl Send for RawMap {}
// SAFETY: safe methods only read those cells.
unsafe impl Sync for RawMap {}

/// Where a map stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MapState {
    /// It can be loaded.
    Unloaded,
    /// Its load is waiting for its turn.
    Deferred,
    /// It has segments.
    Loaded,
}

/// Tells a map from the others that exist at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MapId(usize);

/// Bytes of a mapping that the device sees a copy of. A segment is bounced wholly or not at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bounce {
    /// Where they start, counted from the start of the load.
    pub offset: usize,
    /// How many there are.
    pub len: usize,
    /// Where the caller's own bytes are.
    pub original: *mut u8,
}

impl RawMap {
    /// Creates a map, with all that its loads will need. It allocates, so it may sleep.
    ///
    /// A tag that allows over 16 MiB or 4,097 segments in a load is the exception. Its maps are prepared
    /// for 64 KiB or for 64 fragments, and a larger load may allocate.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], or the platform's if it has no bounce memory at all for the tag.
    #[doc(alias = "bus_dmamap_create")]
    #[track_caller]
    pub fn new(tag: &Tag) -> Result<Self, Error> {
        tag.observe_creation(
            Operation::CreateMap,
            Location::caller(),
            || Self::create(tag, tag.rules().worst_case.segments, false),
            |map, event| event.map = Some(map),
        )
    }

    /// The map of DMA memory adds no demand to the pool until it bounces.
    #[inline(never)]
    pub(crate) fn create(tag: &Tag, segments: usize, is_for_memory: bool) -> Result<Self, Error> {
        let map = Self {
            // SAFETY: the map keeps its tag, and `free` closes the loan.
            header: unsafe { storage::allocate(tag, segments, is_for_memory) }?,
            tag: ManuallyDrop::new(tag.clone()),
        };
        match map.enrol() {
            Ok(()) => Ok(map),
            Err(error) => Err(map.discard(error)),
        }
    }

    /// Counts a new map in its bus, its tag and the pool.
    fn enrol(&self) -> Result<(), Error> {
        let (tag, pool) = (self.tag(), self.tag.bus().lock());
        // SAFETY: the tally is new and on the heap, and `free` removes it.
        unsafe { tag.bus().0.census.add(&pool, &self.header().tally) };
        tag.count_maps(&pool, 1);
        let may_bounce = tag.rules().may_bounce && !self.header().is_for_memory;
        if let Some(extra) = self.extra().filter(|_| may_bounce) {
            pool.add_map(&extra.loan)?;
        }
        drop(pool);
        // SAFETY: nothing else has the map yet.
        let mapping = self.extra().map(|it| unsafe { &mut *it.mapping.get() });
        (tag.bus().translator().zip(mapping)).map_or(Ok(()), |(it, mapping)| it.prepare(mapping))
    }

    /// Frees a new map whose creation has failed with `error`, and which no observer has seen.
    #[cold]
    pub(crate) fn discard(self, error: Error) -> Error {
        // SAFETY: it has never been loaded, and is not dropped.
        unsafe { ManuallyDrop::new(self).free() };
        error
    }

    /// # Safety
    ///
    /// The map is unloaded, and is neither used nor dropped afterwards.
    pub(super) unsafe fn free(&mut self) {
        // SAFETY: the caller says that the handle is not used again.
        let tag = unsafe { ManuallyDrop::take(&mut self.tag) };
        let (bus, header) = (tag.bus(), self.header);
        // SAFETY: by then the tally has left the census, and the loan has been closed.
        let _even_if_a_waker_panics = OnDrop(|| unsafe { storage::free(header) });
        let pool = bus.lock();
        // SAFETY: `create` has added it.
        unsafe { bus.0.census.remove(&pool, &self.header().tally) };
        tag.count_maps(&pool, -1);
        self.extra().inspect(|it| pool.remove_map(&it.loan));
    }

    /// Drops the map, unless it is loaded or deferred.
    ///
    /// # Errors
    ///
    /// [`Error::Busy`], with the map.
    #[doc(alias = "bus_dmamap_destroy")]
    #[track_caller]
    pub fn destroy(self) -> Result<(), Rejected<Self>> {
        if self.state() == MapState::Unloaded {
            return Ok(());
        }
        let site = Some(Location::caller());
        let _ = self.tell(&Operation::DestroyMap, site, Moment::RefusedDestroy);
        let (error, value) = (Error::Busy { users: 1 }, self);
        Err(Rejected { error, value })
    }

    /// Tells the bus's observer, if it has one, that a driver has left this mapping behind. It is for a
    /// layer that cleans up after drivers, and would otherwise hide their leaks.
    pub fn report_leak(&self) {
        let _ = self.tell(&Operation::DestroyMap, None, Moment::Leaked);
    }

    /// This map's identity.
    pub fn id(&self) -> MapId {
        MapId(self.header.addr().get())
    }

    /// The tag that the map was created from.
    pub fn tag(&self) -> &Tag {
        &self.tag
    }

    /// Where the map stands.
    #[inline]
    pub fn state(&self) -> MapState {
        match self.header().state.get() {
            state if state.contains(State::LOADED) => MapState::Loaded,
            state if state.contains(State::DEFERRED) => MapState::Deferred,
            _ => MapState::Unloaded,
        }
    }

    /// The direction of the latest load.
    pub fn direction(&self) -> Direction {
        self.header().direction.get()
    }

    /// The segments, or none if the map is not loaded.
    #[inline]
    pub fn segments(&self) -> &[Segment] {
        match self.state() {
            MapState::Loaded => self.loaded_segments(),
            _ => &[],
        }
    }

    /// The bytes that are mapped, or 0 if the map is not loaded.
    #[doc(alias = "mapsize")]
    pub fn size(&self) -> usize {
        let add = |sum: usize, segment: &Segment| sum.checked_add(segment.len);
        (self.segments().iter().try_fold(0, add)).unwrap_or(usize::MAX)
    }

    /// Whether the map is loaded, and any of its bytes are bounced.
    pub fn is_bounced(&self) -> bool {
        (self.header().state.get()).contains(State::LOADED | State::BOUNCED)
    }

    /// The parts of the mapping that are bounced, in order.
    pub fn bounces(&self) -> impl Iterator<Item = Bounce> + '_ {
        let copies = self.bounce_records().map(|it| &*it.copies);
        copies.unwrap_or_default().iter().map(|copy| Bounce {
            offset: copy.offset,
            len: copy.len as usize,
            original: ptr::with_exposed_provenance_mut(copy.original),
        })
    }

    /// A copy of the handle, for a call that is seldom made. Lending it the handle itself would keep that
    /// out of registers on the usual path too.
    ///
    /// # Safety
    ///
    /// The copy is used only while the map exists.
    #[inline(always)]
    pub(super) unsafe fn alias(&self) -> ManuallyDrop<Self> {
        // SAFETY: the copy is never dropped, and the handle's two pointers never change.
        ManuallyDrop::new(unsafe { ptr::read(self) })
    }

    /// For a map that is known to be loaded.
    pub(crate) fn loaded_segments(&self) -> &[Segment] {
        // SAFETY: only a load changes them, and its caller has finished with what it had borrowed.
        unsafe { &*self.header().segments.get() }
    }

    /// The records of a map that is loaded and bounced.
    pub(super) fn bounce_records(&self) -> Option<&Records> {
        let extra = self.extra().filter(|_| self.is_bounced())?;
        // SAFETY: only a load changes them, and not while the map is loaded.
        Some(unsafe { &*extra.records.get() })
    }

    pub(super) fn header(&self) -> &Header {
        // SAFETY: it is freed only with the map.
        unsafe { self.header.as_ref() }
    }

    pub(super) fn extra(&self) -> Option<&Extra> {
        // SAFETY: it lies in the header's allocation.
        self.header().extra.map(|it| unsafe { it.as_ref() })
    }

    /// Changes what the map holds.
    pub(super) fn set_state(&self, state: State) {
        (self.header().state).update(|old| old & State::WATCHED | state);
    }

    /// Tells the observer, if there is one. Before a call it gives its verdict.
    #[cold]
    #[inline(never)]
    pub(super) fn tell(
        &self,
        operation: &Operation,
        site: Option<Site>,
        moment: Moment,
    ) -> Result<(), Error> {
        let event = Event {
            operation,
            tag: self.tag.id(),
            map: Some(self),
            site,
        };
        self.tag.bus().tell(&event, moment)
    }

    /// Runs `work` as an observed call. It gets the observer's verdict, to heed or ignore.
    pub(crate) fn observe(
        &self,
        operation: Operation,
        site: Option<Site>,
        work: impl FnOnce(Result<(), Error>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let is_watched = self.is_watched();
        let verdict = is_watched.then(|| self.tell(&operation, site, Moment::Before));
        let result = work(verdict.unwrap_or(Ok(())));
        is_watched.then(|| self.tell(&operation, site, Moment::After(result.as_ref().err())));
        result
    }

    pub(super) fn is_watched(&self) -> bool {
        self.header().state.get().contains(State::WATCHED)
    }
}

impl_debug!(RawMap: state(), segments());
