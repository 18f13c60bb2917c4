//! Maps and DMA memory, and what is done to a loaded map.

use core::{
    cell::Cell,
    ffi::{c_int, c_void},
    ptr::{self, NonNull},
    sync::atomic::AtomicI32,
};

use busdma::{
    port::Caching,
    raw::{MapState, MemoryOptions, RawMap, RawMemory, SyncOps},
};
use triomphe::Arc;

use super::{
    BUS_DMA_COHERENT, BUS_DMA_NOCACHE, BUS_DMA_NOWAIT, BUS_DMA_ZERO, showing::SegmentCopy,
    tag::TagHandle,
};
use crate::{
    abi::{EBUSY, EINVAL, Errno, Out, Text, allocate, status},
    system::{self, Checker},
};

/// What a `bus_dmamap_t` points to. It lives in an `Arc`, whose one count C has.
#[repr(C)]
pub(super) struct MapHandle {
    /// The sync operations that the header passes on. The others have nothing to do.
    effective_syncs: u32,
    syncs_only_copy: bool,
    /// `tag`, if this map has no `copy` and no memory of its own, and otherwise no tag's address.
    plain_tag: *const TagHandle,
    /// The map in `owner`, found without a branch.
    raw: Cell<NonNull<RawMap>>,
    owner: Owner,
    /// The tag cannot be destroyed while it has this map.
    tag: NonNull<TagHandle>,
    pub(super) checker: Option<Checker>,
    /// Who tells the callback of a load that has had to wait.
    pub(super) handover: AtomicI32,
    pub(super) copy: Option<SegmentCopy>,
}

// SAFETY: `raw` is set before the handle is shared, and the manual page asks for one user at a time.
unsafe impl Sync for MapHandle {}

enum Owner {
    Map(RawMap),
    Memory(RawMemory),
}

impl MapHandle {
    fn create(tag: &TagHandle, owner: Owner) -> Result<*const Self, Errno> {
        let copy = tag
            .reads_segments_again()
            .then(|| SegmentCopy::new(&tag.tag));
        let plain = copy.is_none() && matches!(owner, Owner::Map(_));
        let handle = allocate(Self {
            effective_syncs: tag.effective_syncs().bits(),
            syncs_only_copy: tag.syncs_only_copy(),
            plain_tag: if plain { tag } else { ptr::dangling() },
            raw: Cell::new(NonNull::dangling()),
            owner,
            tag: tag.into(),
            checker: tag.checker,
            handover: AtomicI32::new(0),
            copy: copy.transpose()?,
        })?;
        handle.raw.set(NonNull::from(match &handle.owner {
            Owner::Map(map) => map,
            Owner::Memory(memory) => memory.map(),
        }));
        Ok(Arc::into_raw(handle))
    }

    #[inline]
    pub(super) fn raw(&self) -> &RawMap {
        // SAFETY: `create` pointed it into this handle, which never moves.
        unsafe { self.raw.get().as_ref() }
    }

    pub(super) fn tag(&self) -> &TagHandle {
        // SAFETY: see the field.
        unsafe { self.tag.as_ref() }
    }

    #[inline]
    pub(super) fn memory(&self) -> Option<&RawMemory> {
        match &self.owner {
            Owner::Map(_) => None,
            Owner::Memory(memory) => Some(memory),
        }
    }

    #[inline]
    pub(super) fn is_plain(&self, tag: *const TagHandle) -> bool {
        self.plain_tag == tag
    }

    pub(super) fn belongs_to(&self, tag: Option<&TagHandle>) -> bool {
        tag.is_some_and(|tag| NonNull::from(tag) == self.tag)
    }

    /// Runs `call`, which the checker, if there is one, lays at `site`, as it does a wrong `tag`.
    #[inline(never)]
    pub(super) fn at<T>(&self, tag: Option<&TagHandle>, site: Text, call: impl FnOnce() -> T) -> T {
        self.tag().at(site, || {
            if let (Some(checker), Some(tag), false) = (self.checker, tag, self.belongs_to(tag)) {
                checker.wrong_tag(&tag.tag, self.raw());
            }
            call()
        })
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_map_create(
    tag: Option<&TagHandle>,
    _flags: c_int,
    out: Out<'_, *const MapHandle>,
    site: Text,
) -> c_int {
    status(|| {
        let out = out.ok_or(EINVAL)?.write(ptr::null());
        let tag = tag.ok_or(EINVAL)?;
        let map = tag.at(site, || RawMap::new(&tag.tag))?;
        *out = MapHandle::create(tag, Owner::Map(map))?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_map_destroy(
    tag: Option<&TagHandle>,
    pointer: *const MapHandle,
    site: Text,
) -> c_int {
    status(|| {
        // SAFETY: it is NULL or a live handle.
        let map = unsafe { pointer.as_ref() }.ok_or(EINVAL)?;
        if !map.at(tag, site, || map.belongs_to(tag)) || map.memory().is_some() {
            return Err(EINVAL);
        }
        if map.raw().state() != MapState::Unloaded {
            if let Some(checker) = map.checker {
                checker.blame(site, || checker.refused_destroy(map.raw()));
            }
            return Err(EBUSY);
        }
        // SAFETY: this is C's count, and C does not use the handle again.
        drop(unsafe { Arc::from_raw(pointer) });
        Ok(())
    })
}

fn memory_options(flags: c_int) -> MemoryOptions {
    let mut options = MemoryOptions::new();
    if flags & BUS_DMA_NOWAIT != 0 {
        options = options.no_wait();
    }
    if flags & BUS_DMA_ZERO != 0 {
        options = options.zeroed();
    }
    if flags & BUS_DMA_NOCACHE != 0 {
        options = options.caching(Caching::Uncached);
    } else if flags & BUS_DMA_COHERENT != 0 {
        options = options.caching(Caching::Coherent);
    }
    options
}

#[unsafe(no_mangle)]
extern "C" fn busdma_memory_alloc(
    tag: Option<&TagHandle>,
    address: Out<'_, *mut c_void>,
    flags: c_int,
    out: Out<'_, *const MapHandle>,
    site: Text,
) -> c_int {
    status(|| {
        let address = address.ok_or(EINVAL)?.write(ptr::null_mut());
        let out = out.ok_or(EINVAL)?.write(ptr::null());
        let tag = tag.ok_or(EINVAL)?;
        let memory = tag.at(site, || RawMemory::new(&tag.tag, memory_options(flags)))?;
        let pointer = memory.pointer();
        *out = MapHandle::create(tag, Owner::Memory(memory))?;
        *address = pointer.as_ptr().cast();
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_memory_free(
    tag: Option<&TagHandle>,
    address: *mut u8,
    pointer: *const MapHandle,
    site: Text,
) {
    // SAFETY: it is NULL or a live handle.
    let Some(map) = (unsafe { pointer.as_ref() }) else {
        return;
    };
    if map
        .memory()
        .is_none_or(|memory| memory.pointer().as_ptr() != address)
    {
        system::fatal(format_args!(
            "bus_dmamem_free: {address:p} is not the memory that came with this map"
        ));
    }
    // SAFETY: the manual page asks that the device has finished. The count is C's, and C does not
    // use the handle again.
    unsafe {
        map.at(tag, site, || map.raw().unload());
        drop(Arc::from_raw(pointer));
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sync(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    ops: c_int,
    site: Text,
) {
    let Some(map) = map else { return };
    if !map.syncs_only_copy || map.raw().bounces().next().is_some() {
        // SAFETY: the manual page asks for the tag's lock.
        unsafe { sync(tag, map, ops, site) }
    }
}

/// Out of line, so that a sync with nothing to do needs no stack frame.
#[inline(never)]
unsafe extern "C" fn sync(tag: Option<&TagHandle>, map: &MapHandle, ops: c_int, site: Text) {
    let sync = move || {
        let mut ops = SyncOps::from_bits_truncate(ops as u32);
        // Drivers often name both directions, and the one that applies must still be synced.
        let reads = SyncOps::PREREAD | SyncOps::POSTREAD;
        if ops.intersects(reads) && !map.raw().direction().device_writes() {
            ops -= reads;
        }
        // SAFETY: as in `busdma_sync`. The checker reports a map that is not loaded.
        let _ = unsafe { map.raw().sync(ops) };
    };
    match map.checker {
        None => sync(),
        Some(_) => map.at(tag, site, sync),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_unload(tag: Option<&TagHandle>, map: Option<&MapHandle>, site: Text) {
    let Some(map) = map else { return };
    // SAFETY: the manual page asks for the tag's lock, and that the device has finished.
    let unload = move || unsafe { map.raw().unload() };
    match map.checker {
        None => unload(),
        Some(_) => map.at(tag, site, unload),
    }
}
