//! What a `bus_dmamap_t` points to.

use core::{
    cell::{Cell, UnsafeCell},
    mem::{self, ManuallyDrop},
    ptr::{self, NonNull},
};

use busdma::raw::{MapState, RawMap, RawMemory, SyncOps};
use triomphe::Arc;

use super::{showing::SegmentCopy, tag::TagHandle};
use crate::{
    abi::{Errno, Text, allocate},
    system::{Checker, Grave},
};

/// It lives in an `Arc`, whose one count C has. The cells belong to whoever has the map to itself.
/// What a load reads comes first.
#[repr(C)]
pub(super) struct MapHandle {
    /// The sync operations that the header passes on. The others have nothing to do for this load.
    syncs: Cell<u32>,
    /// What that is after a load in place, and after one that is bounced.
    effective_syncs: [u8; 2],
    /// Whether the map is alive, and has no checker.
    is_quick: Cell<bool>,
    /// Whether `copy` is there.
    shows_copy: bool,
    /// `tag`, if the map is quick and has no memory of its own, and otherwise no tag's address.
    plain_tag: Cell<*const TagHandle>,
    /// The map in `owner`, while that has one, found without a branch.
    raw: ManuallyDrop<RawMap>,
    owner: UnsafeCell<Owner>,
    /// The tag cannot be destroyed while the map is alive.
    tag: NonNull<TagHandle>,
    pub(super) checker: Option<Checker>,
    copy: Option<SegmentCopy>,
}

// SAFETY: the manual page asks for one user at a time.
unsafe impl Sync for MapHandle {}
// SAFETY: the pointers stand for a shared reference to a tag, which is `Sync`.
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
        allocate(Self {
            syncs: syncs[0].bits().into(),
            effective_syncs: syncs.map(|it| it.bits() as u8),
            is_quick: is_quick.into(),
            shows_copy: copy.is_some(),
            plain_tag: Cell::new(if is_quick && is_map {
                tag
            } else {
                ptr::dangling()
            }),
            // SAFETY: a `RawMap` is only pointers. This copy is never dropped, and is used only while
            // `owner` has the original.
            raw: ManuallyDrop::new(unsafe { ptr::read(raw) }),
            copy: copy.transpose()?,
            owner: owner.into(),
            tag: tag.into(),
            checker: tag.checker,
        })
        .map(Arc::into_raw)
    }

    /// For a handle that is known to be alive.
    #[inline]
    pub(super) fn raw(&self) -> &RawMap {
        &self.raw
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
        self.syncs.set(SyncOps::all().bits());
        self.is_quick.set(false);
        self.plain_tag.set(ptr::dangling());
        // SAFETY: the caller has the map to itself, and has nothing borrowed from the owner.
        drop(mem::replace(unsafe { &mut *self.owner.get() }, remains));
    }

    #[inline]
    pub(super) fn is_quick(&self) -> bool {
        self.is_quick.get()
    }

    /// Whether a load with this tag needs no checks.
    #[inline]
    pub(super) fn is_plain(&self, tag: Option<&TagHandle>) -> bool {
        self.plain_tag.get() == tag.map_or(ptr::null(), ptr::from_ref)
    }

    #[inline]
    pub(super) fn copy(&self) -> Option<&SegmentCopy> {
        if self.shows_copy {
            self.copy.as_ref()
        } else {
            None
        }
    }

    /// Lets the header skip the syncs that the load just made does not need.
    #[inline]
    pub(super) fn note_load(&self) {
        let syncs = self.effective_syncs[usize::from(self.raw.is_bounced())];
        self.syncs.set(syncs.into());
    }

    /// FreeBSD's drivers do not unload a map that has got no segments, since there it holds nothing.
    ///
    /// # Safety
    ///
    /// The map is alive, and the caller has it to itself.
    #[inline]
    pub(super) unsafe fn unload_if_empty(&self) {
        if self.raw.state() == MapState::Loaded && self.raw.segments().is_empty() {
            // SAFETY: the caller has the map to itself, and no device can be using a load of no bytes.
            unsafe { self.raw.unload() };
        }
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
