//! A map's life: its creation, what it holds, and its end.

mod explicit;
mod state;
mod steps;
mod sync;

use core::{
    cell::{Cell, UnsafeCell},
    fmt,
    mem::ManuallyDrop,
    ops::Deref,
    panic::Location,
    ptr::{self, NonNull},
};

pub use explicit::LoadStatus;
pub use state::{MapState, Outcome};
pub(crate) use state::{Request, Sole};
pub use steps::{Flags, Steps};
pub(crate) use sync::Sync;

use self::state::State;
use crate::{
    Direction, Error, Rejected, Segment, Tag,
    counters::Tally,
    engine::{Engine, Mapping, Room, Terms},
    observe::{Call, Operation},
    port::Lock,
    support::tailed::Tailed,
};

/// The driver's line.
pub(crate) type Site = &'static Location<'static>;

/// The resources for one mapping at a time.
///
/// Dropping a deferred map cancels its load. Dropping a loaded one leaks it, with its bounce space
/// and IOMMU entries, because the device may still be using them.
#[doc(alias = "bus_dmamap_t")]
pub struct RawMap(ManuallyDrop<Tailed<MapInner>>);

/// The cells are changed only through a [`Sole`]. What a load writes lies in the middle, so that
/// neighbours on the heap share no busy cache line.
#[repr(C)]
struct MapInner {
    tally: Tally,
    state: State,
    /// Those of the latest load, for its direction.
    terms: Cell<Terms>,
    /// Whether the map came with DMA memory.
    for_memory: bool,
    /// The tag's, nearer to hand.
    engine: NonNull<dyn Engine>,
    /// It points into the tag, so it goes first.
    mapping: UnsafeCell<Mapping>,
    tag: Tag,
}

// SAFETY: see the rules on the type. Only unsafe methods, and those that own the map, make a `Sole`.
unsafe impl Send for MapInner {}
// SAFETY: as for `Send`.
unsafe impl core::marker::Sync for MapInner {}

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
    /// [`Error::OutOfMemory`], or the platform's if it has no bounce memory at all for the tag.
    /// [`Error::PoolTooSmall`] if the pool's cap is used up by loads that run in memory which the tag cannot reach.
    #[doc(alias = "bus_dmamap_create")]
    #[inline]
    #[track_caller]
    pub fn new(tag: &Tag) -> Result<Self, Error> {
        tag.observe_creation(
            Operation::CreateMap,
            Location::caller(),
            || Self::create(tag, &tag.rules().room, false),
            |map, call| call.map = Some(map),
        )
    }

    /// The map of DMA memory that takes so many segments.
    pub(crate) fn for_memory(tag: &Tag, segments: usize) -> Result<Self, Error> {
        Self::create(tag, &tag.rules().room.for_memory(segments), true)
    }

    /// DMA memory needs no bounce space, so its map adds no demand.
    fn create(tag: &Tag, room: &Room, for_memory: bool) -> Result<Self, Error> {
        let rules = tag.rules();
        rules.backend().expect_map()?;
        let map = Tailed::try_new(room.size, |memory| {
            let (state, tag) = (State::new(tag), tag.clone());
            // SAFETY: the map keeps its tag and its tail, and its drop retires the mapping.
            let mapping = unsafe { Mapping::new(rules, *room, memory) };
            MapInner {
                tally: Tally::new(mapping.bounced()),
                state,
                terms: Cell::new(Terms::of(Direction::Bidirectional)),
                for_memory,
                engine: rules.backend().engine().into(),
                mapping: mapping.into(),
                tag,
            }
        });
        let map = map.inspect_err(|_| rules.backend().forget_map())?;
        let lock = Lock::take(rules.backend().engine());
        // SAFETY: the tally is on the heap, and the map's drop removes it. Nothing else has the mapping.
        unsafe {
            tag.bus().census().add(&lock, &map.tally);
            if !for_memory {
                (*map.mapping.get()).add_demand(lock)?;
            }
        }
        tag.map_created();
        Ok(Self(ManuallyDrop::new(map)))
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
        self.0.state.public()
    }

    /// The direction of the latest load.
    #[inline]
    pub fn direction(&self) -> Direction {
        self.0.terms.get().direction()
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
        self.segments().iter().map(|segment| segment.len).sum()
    }

    /// The parts of the mapping that are bounced, in order.
    #[inline]
    pub fn bounces(&self) -> impl Iterator<Item = Bounce> + '_ {
        let copies = self.0.state.is_bounced().then(|| self.mapping().copies());
        copies.unwrap_or_default().iter().map(|copy| Bounce {
            offset: copy.load_offset,
            len: copy.len as usize,
            original: ptr::with_exposed_provenance_mut(copy.original),
        })
    }

    /// For a map that is known to be loaded.
    #[inline(always)]
    pub(crate) fn loaded_segments(&self) -> &[Segment] {
        self.mapping().segments()
    }

    #[inline(always)]
    pub(crate) fn engine(&self) -> &dyn Engine {
        // SAFETY: the tag keeps it.
        unsafe { self.0.engine.as_ref() }
    }

    /// Not while the engine is loading or unloading the map, when its state is never `Loaded`.
    #[inline(always)]
    fn mapping(&self) -> &Mapping {
        // SAFETY: only those two borrow it mutably, and their callers have finished with what they had.
        unsafe { &*self.0.mapping.get() }
    }

    #[inline]
    fn pointer(&self) -> NonNull<()> {
        self.0.as_raw()
    }

    /// A view of a map that keeps its memory, in case a callback destroys it.
    ///
    /// # Safety
    ///
    /// `pointer` came from [`Self::pointer`], of a map that is alive.
    unsafe fn borrow_raw(pointer: NonNull<()>) -> impl Deref<Target = Self> {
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
        let counted = unsafe { Tailed::clone_raw(pointer) };
        View(ManuallyDrop::new(Self(ManuallyDrop::new(counted))))
    }

    /// Runs `work` as an observed call. It gets the observer's verdict, to heed or ignore.
    #[inline(always)]
    pub(crate) fn observe(
        &self,
        operation: Operation,
        location: Option<Site>,
        work: impl FnOnce(Result<(), Error>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let call = Call {
            operation,
            tag: self.tag().id(),
            map: Some(self),
            location,
        };
        let observer = self.tag().bus().observer();
        let result = work(observer.map_or(Ok(()), |it| it.before(&call)));
        observer.inspect(|it| it.after(&call, result));
        result
    }
}

impl Drop for RawMap {
    /// The handle goes on by value, so that its owner can stay in registers.
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: nothing uses this handle again.
        destroy(ManuallyDrop::new(unsafe { ptr::read(self) }));
    }
}

/// A loaded map is leaked.
#[inline(never)]
fn destroy(mut map: ManuallyDrop<RawMap>) {
    #[cold]
    fn end_carefully(map: &mut RawMap) {
        if map.state() == MapState::Deferred {
            Sole::of(map).unload(None);
        }
        let operation = match map.0.for_memory {
            true => Operation::Free,
            false => Operation::DestroyMap,
        };
        let _ = map.observe(operation, None, |_| {
            map.tag().map_destroyed();
            Ok(())
        });
    }
    match map.state() {
        _ if map.0.state.is_plainly_unloaded() => map.tag().map_destroyed(),
        MapState::Loaded => return,
        _ => end_carefully(&mut map),
    }
    // SAFETY: nothing uses this handle again.
    unsafe { ManuallyDrop::drop(&mut map.0) }
}

impl Drop for MapInner {
    #[inline(always)]
    fn drop(&mut self) {
        let backend = self.tag.rules().backend();
        backend.forget_map();
        let lock = Lock::take(backend.engine());
        // SAFETY: `create` added it.
        unsafe { self.tag.bus().census().remove(&lock, &self.tally) };
        self.mapping.get_mut().retire(lock);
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
