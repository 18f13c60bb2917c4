//! What a `bus_dmamap_t` points to.

use core::{
    cell::{Cell, UnsafeCell},
    ffi::c_int,
    mem::{self, ManuallyDrop},
    ptr::{self, NonNull},
    sync::atomic::AtomicI32,
};

use busdma::raw::{RawMap, RawMemory, SyncOps, steps::Steps};
use triomphe::Arc;

use super::{
    platform::TablePlatform,
    showing::SegmentCopy,
    tag::{Port, TagHandle},
};
use crate::{
    abi::{Errno, Text, allocate},
    system::{Checker, Grave},
};

/// It lives in an `Arc`, whose one count C has. The cells belong to whoever has the map to itself.
#[repr(C)]
pub(super) struct MapHandle {
    habit: Cell<Habit>,
    /// What that is after a load in place, and after one that is bounced.
    habits: [Habit; 2],
    /// Whether the map is alive, and has no checker.
    is_quick: Cell<bool>,
    /// Whether it is also on a bus that was made from a C table.
    is_on_table: Cell<bool>,
    /// `tag`, if the map is both and has no memory of its own, and otherwise no tag's address.
    plain_tag: Cell<*const TagHandle>,
    /// The map in `owner`, while that has one, found without a branch.
    raw: ManuallyDrop<RawMap>,
    owner: UnsafeCell<Owner>,
    /// The tag cannot be destroyed while the map is alive.
    tag: NonNull<TagHandle>,
    pub(super) checker: Option<Checker>,
    /// Who tells the callback of a load that has had to wait.
    pub(super) handover: AtomicI32,
    pub(super) copy: Option<SegmentCopy>,
    pub(super) parked: Cell<Parked>,
}

/// A load's arguments, while it asks the platform. In registers they would have to be saved.
#[derive(Clone, Copy)]
pub(super) struct Parked {
    pub(super) start: *const u8,
    pub(super) len: usize,
    pub(super) flags: c_int,
}

/// What follows from the last load.
#[derive(Clone, Copy)]
#[repr(C)]
struct Habit {
    /// The sync operations that the header passes on. The others have nothing to do.
    syncs: u32,
    /// `plain_tag` if the load was in place, and otherwise no tag's address. The next is likely to be
    /// in place too, and then changes nothing here.
    tag: *const TagHandle,
}

// SAFETY: the manual page asks for one user at a time.
unsafe impl Sync for MapHandle {}
// SAFETY: as for `Sync`.
unsafe impl Send for MapHandle {}

pub(super) enum Owner {
    Map(RawMap),
    Memory(RawMemory),
    /// The memory has been freed. A checker remembers where.
    Freed(Option<Grave>),
    /// Only a checker keeps such a handle.
    Destroyed(Grave),
}

impl MapHandle {
    #[inline]
    pub(super) fn create(tag: &TagHandle, owner: Owner) -> Result<*const Self, Errno> {
        let (raw, is_map) = match &owner {
            Owner::Map(map) => (map, true),
            Owner::Memory(memory) => (memory.map(), false),
            Owner::Freed(_) | Owner::Destroyed(_) => unreachable!("a new map is alive"),
        };
        let copy = tag
            .reads_segments_again(raw.tag())
            .then(|| SegmentCopy::new(raw.tag()));
        let (syncs, is_quick) = (tag.effective_syncs(raw.tag()), tag.checker.is_none());
        let is_on_table = is_quick && matches!(tag.port, Port::Table { .. });
        let plain_tag = if is_on_table && is_map {
            tag
        } else {
            ptr::dangling()
        };
        let habit = |syncs: SyncOps, tag| Habit {
            syncs: syncs.bits(),
            tag,
        };
        let habits = [habit(syncs[0], plain_tag), habit(syncs[1], ptr::dangling())];
        allocate(Self {
            habit: Cell::new(habits[0]),
            habits,
            is_quick: Cell::new(is_quick),
            is_on_table: Cell::new(is_on_table),
            plain_tag: Cell::new(plain_tag),
            // SAFETY: a `RawMap` is a counted pointer. This copy is never dropped, and is only used
            // while `owner` has the original.
            raw: ManuallyDrop::new(unsafe { ptr::read(raw) }),
            copy: copy.transpose()?,
            owner: owner.into(),
            tag: tag.into(),
            checker: tag.checker,
            parked: Cell::new(Parked {
                start: ptr::null(),
                len: 0,
                flags: 0,
            }),
            handover: AtomicI32::new(0),
        })
        .map(Arc::into_raw)
    }

    /// For a handle that is known to be alive.
    #[inline(always)]
    pub(super) fn raw(&self) -> &RawMap {
        &self.raw
    }

    /// For a handle that is known to be alive.
    #[inline(always)]
    pub(super) fn steps(&self) -> Steps<'_> {
        Steps::of(&self.raw)
    }

    /// For a handle that is known to be alive.
    pub(super) fn tag(&self) -> &TagHandle {
        // SAFETY: see the field.
        unsafe { self.tag.as_ref() }
    }

    #[inline]
    pub(super) fn owner(&self) -> &Owner {
        // SAFETY: only `end` changes it, and its caller has the map to itself.
        unsafe { &*self.owner.get() }
    }

    /// Drops the map or the memory, and leaves a handle that says so.
    ///
    /// # Safety
    ///
    /// The caller has the map to itself, and keeps nothing that it has borrowed from it.
    pub(super) unsafe fn end(&self, remains: Owner) {
        let (syncs, tag) = (SyncOps::all().bits(), ptr::dangling());
        self.habit.set(Habit { syncs, tag });
        self.is_quick.set(false);
        self.is_on_table.set(false);
        self.plain_tag.set(ptr::dangling());
        // SAFETY: the caller's promise.
        drop(mem::replace(unsafe { &mut *self.owner.get() }, remains));
    }

    #[inline(always)]
    pub(super) fn is_quick(&self) -> bool {
        self.is_quick.get()
    }

    /// The bus's platform, if the map is quick and that was made from a C table.
    #[inline(always)]
    pub(super) fn table(&self) -> Option<&TablePlatform> {
        // SAFETY: see the field.
        (self.is_on_table.get()).then(|| unsafe { self.steps().platform() })
    }

    #[inline(always)]
    pub(super) fn is_plain(&self, tag: *const TagHandle) -> bool {
        self.plain_tag.get() == tag
    }

    #[inline(always)]
    pub(super) fn is_habitual(&self, tag: *const TagHandle) -> bool {
        self.habit.get().tag == tag
    }

    /// Lets the header skip the syncs that the load just made does not need.
    #[inline(always)]
    pub(super) fn note_load(&self, is_bounced: bool) {
        self.habit.set(self.habits[usize::from(is_bounced)]);
    }

    #[inline]
    pub(super) fn belongs_to(&self, tag: Option<&TagHandle>) -> bool {
        tag.is_some_and(|tag| NonNull::from(tag) == self.tag)
    }

    /// Runs `call` if the map is alive. The checker, if there is one, lays it at `site`, as it does a
    /// wrong `tag` or a map that is not alive.
    #[inline]
    pub(super) fn at<T>(
        &self,
        tag: Option<&TagHandle>,
        site: Text,
        call: impl FnOnce() -> T,
    ) -> Option<T> {
        let Some(checker) = self.checker else {
            return self.is_quick().then(call);
        };
        checker.blame(site, || {
            if let Owner::Freed(Some(grave)) | Owner::Destroyed(grave) = self.owner() {
                checker.used_after_destroy("map", grave);
                return None;
            }
            if let Some(wrong) = tag
                .filter(|_| !self.belongs_to(tag))
                .and_then(|it| it.live(site).ok())
            {
                checker.wrong_tag(wrong, self.raw());
            }
            Some(call())
        })
    }
}
