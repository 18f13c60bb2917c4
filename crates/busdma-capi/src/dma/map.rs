//! Maps and DMA memory, and what is done to a loaded map.

use core::{
    ffi::{c_int, c_void},
    ptr,
};

use busdma::{
    port::Caching,
    raw::{MapState, MemoryOptions, RawMap, RawMemory, SyncOps},
};
use triomphe::Arc;

use super::{
    BUS_DMA_COHERENT, BUS_DMA_NOCACHE, BUS_DMA_NOWAIT, BUS_DMA_ZERO,
    handle::{MapHandle, Owner},
    tag::TagHandle,
};
use crate::{
    abi::{EBUSY, EINVAL, Out, Text, status},
    system,
};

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
        // SAFETY: the map is alive, and the manual page asks that the caller has it to itself.
        map.at(tag, site, || unsafe { map.unload_if_empty() });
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
    let mut options = MemoryOptions::new().stated_sizes();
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
        let (tag, options) = (handle.live(site)?, memory_options(flags));
        handle.freed_memory.open()?;
        let memory = handle.at(site, || RawMemory::new(tag, options))?;
        if memory.exceeds_parent() {
            system::log(format_args!(
                "bus_dmamem_alloc: warning: a parent tag allows less than these {} bytes in one load or \
                 segment; they get their own tag's sizes",
                memory.size()
            ));
        }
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
#[inline]
fn applicable(map: &RawMap, ops: c_int) -> SyncOps {
    let ops = SyncOps::from_bits_truncate(ops as u32);
    match map.direction().device_writes() {
        true => ops,
        false => ops - SyncOps::PREREAD - SyncOps::POSTREAD,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sync(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    ops: c_int,
    site: Text,
) {
    // SAFETY: the manual page asks for the tag's lock. The checker reports a map that is not loaded.
    on_map(tag, map, site, move |map| unsafe {
        let _ = map.sync(applicable(map, ops));
    });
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
    // SAFETY: the manual page asks for the tag's lock.
    on_map(tag, map, site, move |map| unsafe {
        let _ = map.sync_range(applicable(map, ops), offset..offset.saturating_add(len));
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_unload(tag: Option<&TagHandle>, map: Option<&MapHandle>, site: Text) {
    let map = map.filter(|it| it.is_quick() || !matches!(it.owner(), Owner::Freed(_)));
    // SAFETY: the manual page asks for the tag's lock, and that the device has finished.
    on_map(tag, map, site, |map| unsafe { map.unload() });
}

/// Runs `call` if the map is alive. The checker, if there is one, lays it at `site`.
#[inline(always)]
fn on_map(tag: Option<&TagHandle>, map: Option<&MapHandle>, site: Text, call: impl Fn(&RawMap)) {
    #[cold]
    #[inline(never)]
    fn checked(tag: Option<&TagHandle>, map: &MapHandle, call: impl Fn(&RawMap), site: Text) {
        map.at(tag, site, || call(map.raw()));
    }
    match map {
        Some(map) if map.is_quick() => call(map.raw()),
        Some(map) => checked(tag, map, call, site),
        None => {}
    }
}
