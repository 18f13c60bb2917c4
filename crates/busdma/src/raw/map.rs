//! A map's life: creation, what it holds, and its end.

use core::{
    cell::Cell, fmt, marker::PhantomData, mem::ManuallyDrop, ops::Deref, panic::Location,
    ptr::NonNull,
};

use triomphe::{Arc, ArcBorrow};

use super::SegmentList;
use crate::{
    Direction, Error, Rejected, Segment, Tag,
    counters::MapCounters,
    engine::{Plan, iova::Iova},
    observe::{Call, Operation},
    pool::{Block, Copy, Lease, Link, Waiter},
    support::heap::try_arc,
};

/// The resources for one mapping at a time.
///
/// Dropping a deferred map cancels its load. Dropping a loaded one leaks it, with its bounce space
/// and IOMMU entries, because the device may still be using them.
#[doc(alias = "bus_dmamap_t")]
pub struct RawMap(ManuallyDrop<Arc<MapInner>>);

/// A `&RawMap` with one pointer less to follow. Calls that are not inlined take it, so that their
/// caller can keep its map in a register.
pub(crate) struct Handle<'a>(ManuallyDrop<RawMap>, PhantomData<&'a RawMap>);

impl Deref for Handle<'_> {
    type Target = RawMap;

    #[inline(always)]
    fn deref(&self) -> &RawMap {
        &self.0
    }
}

/// `links` and `waiter` are under the platform's lock, and `lease` has rules of its own. The other
/// cells belong to whoever has exclusive use of the map; the pool reads `plan` while the map waits.
///
/// What a short path writes lies in the middle, so that neighbours on the heap share no busy cache line.
#[repr(C)]
pub(crate) struct MapInner {
    pub(crate) links: [Link; 2],
    pub(crate) iova: Iova,
    pub(crate) tag: Tag,
    pub(crate) state: Cell<State>,
    pub(crate) direction: Cell<Direction>,
    /// Whether the map came with DMA memory.
    for_memory: bool,
    /// The number of records in the block.
    pub(crate) copies: Cell<u32>,
    pub(crate) segments: SegmentList,
    pub(crate) counters: MapCounters,
    pub(crate) lease: Lease,
    pub(crate) plan: Cell<Plan>,
    pub(crate) waiter: Cell<Waiter>,
}

// SAFETY: see the rules on the type. Only unsafe methods, and the drop, change the cells.
unsafe impl Send for MapInner {}
// SAFETY: as for `Send`.
unsafe impl Sync for MapInner {}

/// [`MapState`], with the path that loaded the map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Unloaded,
    Deferred,
    /// By a short path: coherent, and holding nothing.
    InPlace,
    /// By a short path: coherent, with one segment that is the start of the block.
    Bounced,
    /// By a short path: holding nothing, but behind a cache that needs maintenance.
    Cached,
    /// By the general path.
    Planned,
}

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
    /// A tag that allows over 16 MiB or about 4,000 segments a load is the exception: its maps grow on
    /// demand, so their loads may allocate.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], or [`Error::Exhausted`] if the IOMMU has no addresses left.
    #[doc(alias = "bus_dmamap_create")]
    #[track_caller]
    pub fn new(tag: &Tag) -> Result<Self, Error> {
        let create = || Self::create(tag, None);
        tag.observe_creation(
            Operation::CreateMap,
            Location::caller(),
            create,
            |map, call| {
                call.map = Some(map);
            },
        )
    }

    /// A map for any load, or for DMA memory of `memory_size` bytes, which needs no bounce space.
    pub(super) fn create(tag: &Tag, memory_size: Option<usize>) -> Result<Self, Error> {
        let map = Self(ManuallyDrop::new(try_arc(MapInner {
            links: Default::default(),
            tag: tag.clone(),
            state: Cell::new(State::Unloaded),
            direction: Cell::new(Direction::Bidirectional),
            segments: SegmentList::new(),
            counters: MapCounters::default(),
            lease: Lease::default(),
            copies: Cell::new(0),
            plan: Cell::default(),
            iova: Iova::default(),
            waiter: Cell::default(),
            for_memory: memory_size.is_some(),
        })?));
        let (inner, bus) = (map.inner(), tag.bus());
        // SAFETY: the list has reached its place on the heap.
        unsafe { inner.segments.settle() };
        bus.lock().pool.register(&map);
        let maps = tag.map_created();
        if let Some(size) = memory_size {
            inner
                .segments
                .ensure_capacity(tag.contiguous_segments(size))?;
            if bus.iommu().is_some() {
                inner
                    .iova
                    .ensure(tag, (size as u64).next_multiple_of(bus.page_size() as u64))?;
            }
        } else {
            let segments = tag.limits().prepared_segments();
            inner.segments.ensure_capacity(segments.unwrap_or(1))?;
            tag.reserve_for_maps(maps)?;
            if bus.iommu().is_some() {
                inner.iova.prepare(tag)?;
            }
        }
        Ok(map)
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
        if let Some(observer) = self.tag().bus().observer() {
            observer.refused_destroy(self.tag().id(), Some(&self), Location::caller());
        }
        Err(Rejected {
            error: Error::Busy { users: 1 },
            value: self,
        })
    }

    /// Tells the bus's observer, if it has one, that a driver has left this mapping behind. It is for a
    /// layer that cleans up after drivers, and would otherwise hide their leaks.
    pub fn report_leak(&self) {
        if let Some(observer) = self.tag().bus().observer() {
            observer.leaked(self);
        }
    }

    /// This map's identity.
    pub fn id(&self) -> MapId {
        MapId(self.pointer().addr().get())
    }

    /// The tag that the map was created from.
    #[inline]
    pub fn tag(&self) -> &Tag {
        &self.0.tag
    }

    /// Where the map stands.
    #[inline]
    pub fn state(&self) -> MapState {
        match self.0.state.get() {
            State::Unloaded => MapState::Unloaded,
            State::Deferred => MapState::Deferred,
            State::InPlace | State::Bounced | State::Cached | State::Planned => MapState::Loaded,
        }
    }

    /// The direction of the latest load.
    #[inline]
    pub fn direction(&self) -> Direction {
        self.0.direction.get()
    }

    /// The segments, or none if the map is not loaded.
    #[inline]
    pub fn segments(&self) -> &[Segment] {
        match self.state() {
            MapState::Loaded => self.0.segments.as_slice(),
            _ => &[],
        }
    }

    /// The bytes that are mapped, or 0 if the map is not loaded.
    #[doc(alias = "mapsize")]
    pub fn size(&self) -> usize {
        self.segments().iter().map(|segment| segment.len).sum()
    }

    /// The parts of the mapping that are bounced, in order.
    #[inline]
    pub fn bounces(&self) -> impl Iterator<Item = Bounce> + '_ {
        let copies = self.copies().map_or(&[][..], |(_, copies)| copies);
        copies.iter().map(|copy| Bounce {
            offset: copy.load_offset,
            len: copy.len as usize,
            original: copy.original(),
        })
    }

    /// The block and its records, if the map is loaded and anything is bounced.
    #[inline]
    pub(super) fn copies(&self) -> Option<(Block, &[Copy])> {
        let count = self.0.copies.get() as usize;
        if !matches!(self.0.state.get(), State::Bounced | State::Planned) || count == 0 {
            return None;
        }
        let block = self.0.lease.block()?;
        // SAFETY: the load wrote that many records, and the block is the map's until the unload.
        Some((block, unsafe {
            core::slice::from_raw_parts(block.copies(), count)
        }))
    }

    #[inline]
    pub(crate) fn inner(&self) -> &MapInner {
        &self.0
    }

    #[inline(always)]
    pub(crate) fn handle(&self) -> Handle<'_> {
        // SAFETY: the copy is never dropped, and ends before `self` does.
        Handle(
            ManuallyDrop::new(unsafe { core::ptr::read(self) }),
            PhantomData,
        )
    }

    pub(crate) fn pointer(&self) -> NonNull<MapInner> {
        // SAFETY: an `Arc` is never null.
        unsafe { NonNull::new_unchecked(Arc::as_ptr(&self.0).cast_mut()) }
    }

    /// A view of a map that keeps its memory, in case a callback destroys it.
    ///
    /// # Safety
    ///
    /// `pointer` came from [`Self::pointer`], of a map that is alive.
    pub(crate) unsafe fn borrow_raw(pointer: NonNull<MapInner>) -> impl Deref<Target = Self> {
        struct View(ManuallyDrop<RawMap>);
        impl Deref for View {
            type Target = RawMap;
            fn deref(&self) -> &RawMap {
                &self.0
            }
        }
        impl Drop for View {
            fn drop(&mut self) {
                // SAFETY: this is the count that was taken below, and nothing uses it afterwards.
                unsafe { ManuallyDrop::drop(&mut self.0.0) }
            }
        }
        // SAFETY: the caller's promise.
        let counted = unsafe { ArcBorrow::from_ptr(pointer.as_ptr()) }.clone_arc();
        View(ManuallyDrop::new(Self(ManuallyDrop::new(counted))))
    }

    /// Runs `work` as an observed call. It gets the observer's verdict, to heed or ignore.
    pub(crate) fn observe<T>(
        &self,
        operation: Operation,
        location: Option<&'static Location<'static>>,
        work: impl FnOnce(Result<(), Error>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Some(observer) = self.tag().bus().observer() else {
            return work(Ok(()));
        };
        let call = Call {
            operation,
            tag: self.tag().id(),
            map: Some(self),
            location,
        };
        let result = work(observer.before(&call));
        observer.after(&call, result.as_ref().map(drop).map_err(|error| *error));
        result
    }
}

impl Drop for RawMap {
    fn drop(&mut self) {
        match self.state() {
            MapState::Loaded => return,
            MapState::Deferred => self.unload_slowly(None),
            MapState::Unloaded => {}
        }
        let operation = match self.0.for_memory {
            true => Operation::Free,
            false => Operation::DestroyMap,
        };
        let _ = self.observe(operation, None, |_| {
            self.surrender_block();
            drop(self.0.iova.surrender(self.tag()));
            self.tag().bus().lock().pool.forget(self.inner());
            self.tag().map_destroyed();
            Ok(())
        });
        // SAFETY: the map is on no list now, and nothing uses this handle again.
        unsafe { ManuallyDrop::drop(&mut self.0) }
    }
}

impl fmt::Debug for RawMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawMap")
            .field("state", &self.state())
            .field("segments", &self.segments())
            .finish_non_exhaustive()
    }
}
