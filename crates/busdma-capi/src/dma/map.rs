//! Maps and DMA memory, and what is done to a loaded map.

use core::{
    ffi::{c_int, c_void},
    ops::Range,
    ptr,
};

use busdma::{
    port::Caching,
    raw::{MapState, MemoryOptions, RawMap, RawMemory, SyncOps},
};
use triomphe::Arc;

use super::{
    BUS_DMA_COHERENT, BUS_DMA_NOCACHE, BUS_DMA_NOWAIT, BUS_DMA_ZERO, BUS_DMASYNC_FILL,
    handle::{MapHandle, Owner},
    tag::TagHandle,
};
use crate::{
    abi::{EBUSY, EINVAL, Out, Text, status},
    system,
};

/// Every byte of a load.
const ALL: Range<usize> = 0..usize::MAX;
/// Sync operations that are not known at compile time.
const ANY: c_int = 0;

#[unsafe(no_mangle)]
extern "C" fn busdma_map_create(
    tag: Option<&TagHandle>,
    _flags: c_int,
    out: Out<'_, *const MapHandle>,
    site: Text,
) -> c_int {
    status(|| {
        let out = out.ok_or(EINVAL)?.write(ptr::null());
        let handle = tag.ok_or(EINVAL)?;
        let tag = handle.live(site)?;
        let map = handle.at(site, || RawMap::new(tag))?;
        *out = MapHandle::create(handle, Owner::Map(map))?;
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
        // SAFETY: it is NULL or a handle.
        let map = unsafe { pointer.as_ref() }.ok_or(EINVAL)?;
        match map.owner() {
            Owner::Freed(_) => return Ok(()),
            owner
                if map.at(tag, site, || {
                    map.belongs_to(tag) && matches!(owner, Owner::Map(_))
                }) == Some(true) => {}
            _ => return Err(EINVAL),
        }
        if map.raw().state() != MapState::Unloaded {
            if let Some(checker) = map.checker {
                checker.blame(site, || checker.refused_destroy(map.raw()));
            }
            return Err(EBUSY);
        }
        // SAFETY: the manual page asks that the caller has the map to itself. The count is C's.
        unsafe {
            match map.checker {
                Some(checker) => map.end(Owner::Destroyed(checker.keep_grave(pointer, site))),
                None => drop(Arc::from_raw(pointer)),
            }
        }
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
        let handle = tag.ok_or(EINVAL)?;
        let (tag, options) = (
            handle.live(site)?,
            memory_options(flags).at_least(handle.stated_size()),
        );
        handle.freed_memory.open()?;
        let memory = handle.at(site, || RawMemory::new(tag, options))?;
        let pointer = memory.pointer();
        *out = MapHandle::create(handle, Owner::Memory(memory))?;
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
    // SAFETY: it is NULL or a handle.
    let Some(map) = (unsafe { pointer.as_ref() }) else {
        return;
    };
    let unload = || match map.owner() {
        // SAFETY: the manual page asks that the device has finished.
        Owner::Memory(memory) if memory.pointer().as_ptr() == address => unsafe {
            memory.map().unload()
        },
        _ => system::fatal(format_args!(
            "bus_dmamem_free: {address:p} is not the memory that came with this map"
        )),
    };
    if map.at(tag, site, unload).is_some() {
        // SAFETY: the manual page asks that the caller has the map to itself, and its tag is alive until
        // this returns. The count is C's.
        unsafe {
            map.end(Owner::Freed(
                map.checker.map(|it| it.keep_grave(pointer, site)),
            ));
            if map.checker.is_none() {
                map.tag().freed_memory.bury(Arc::from_raw(pointer));
            }
        }
    }
}

/// Drivers often name both directions, and the one that applies must still be synced.
#[inline(always)]
fn applicable(map: &RawMap, ops: c_int) -> SyncOps {
    let reads = SyncOps::PREREAD | SyncOps::POSTREAD;
    let ignored = if map.direction().device_writes() {
        SyncOps::empty()
    } else {
        reads
    };
    SyncOps::from_bits_truncate(ops as u32) - ignored
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sync(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    ops: c_int,
    site: Text,
) {
    const PREREAD: c_int = SyncOps::PREREAD.bits() as c_int;
    const POSTREAD: c_int = SyncOps::POSTREAD.bits() as c_int;
    const PREWRITE: c_int = SyncOps::PREWRITE.bits() as c_int;
    // SAFETY: the manual page asks for the tag's lock.
    unsafe {
        match ops {
            POSTREAD => sync_as::<POSTREAD>(tag, map, ops, site),
            PREREAD => sync_as::<PREREAD>(tag, map, ops, site),
            PREWRITE => sync_as::<PREWRITE>(tag, map, ops, site),
            _ => sync_as::<ANY>(tag, map, ops, site),
        }
    }
}

/// With its operation known, a sync compiles to little more than its copy or its cache call.
#[inline(never)]
unsafe extern "C" fn sync_as<const OP: c_int>(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    ops: c_int,
    site: Text,
) {
    // SAFETY: as in `busdma_sync`.
    unsafe {
        if !sync_plainly(map, if OP == ANY { ops } else { OP }, ALL) {
            sync_carefully(tag, map, ops, site);
        }
    }
}

/// Returns whether it has been done.
#[inline(always)]
unsafe fn sync_plainly(map: Option<&MapHandle>, ops: c_int, bytes: Range<usize>) -> bool {
    let Some((steps, table)) = map.and_then(|map| Some((map.steps(), map.table()?))) else {
        return false;
    };
    let (ops, fill) = (
        SyncOps::from_bits_truncate(ops as u32),
        ops & BUS_DMASYNC_FILL != 0,
    );
    // SAFETY: as in `busdma_sync`.
    unsafe { steps.sync(table, ops, bytes, fill) }
}

#[inline(never)]
unsafe extern "C" fn sync_carefully(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    ops: c_int,
    site: Text,
) {
    // SAFETY: as in `busdma_sync`. The checker reports a map that is not loaded.
    let sync = |map: &RawMap| unsafe {
        let _ = match applicable(map, ops) {
            SyncOps::PREREAD if ops & BUS_DMASYNC_FILL != 0 => map.sync_to_fill(),
            ops => map.sync(ops),
        };
    };
    match map {
        Some(map) if map.is_quick() => sync(map.raw()),
        Some(map) => carefully(tag, map, site, &sync),
        None => {}
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sync_range(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    offset: usize,
    len: usize,
    ops: c_int,
    site: Text,
) {
    // A length often comes from the device, so it is cut down to the mapping and not refused.
    let end = offset.saturating_add(len);
    // SAFETY: as in `busdma_sync`.
    if unsafe { sync_plainly(map, ops & !BUS_DMASYNC_FILL, offset..end) } {
        return;
    }
    let sync = |map: &RawMap| {
        let size = map.size();
        let range = offset.min(size)..end.min(size);
        // SAFETY: as in `busdma_sync`.
        let _ = unsafe { map.sync_range(applicable(map, ops), range) };
    };
    match map {
        Some(map) if map.is_quick() => sync(map.raw()),
        Some(map) => carefully(tag, map, site, &sync),
        None => {}
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_unload(tag: Option<&TagHandle>, map: Option<&MapHandle>, site: Text) {
    // SAFETY: the manual page asks for the tag's lock, and that the device has finished.
    let unload = |map: &RawMap| unsafe { map.unload() };
    match map {
        Some(map) if map.is_quick() => unload(map.raw()),
        Some(map) if !matches!(map.owner(), Owner::Freed(_)) => carefully(tag, map, site, &unload),
        _ => {}
    }
}

#[cold]
fn carefully(tag: Option<&TagHandle>, map: &MapHandle, site: Text, call: &dyn Fn(&RawMap)) {
    map.at(tag, site, || call(map.raw()));
}
