//! Loads. The header calls the callback of one that does not wait.
//!
//! Each function relies on what the manual page asks of a driver: it has the map to itself, and the
//! source stays in place until the unload.

use core::{cell::Cell, ffi::c_int, ptr};

use busdma::{
    Direction, Error, Segment,
    raw::{LoadStatus, RawMap},
    source::{Fragment, Source},
};

use super::{
    BUS_DMA_LOAD_MBUF, BUS_DMA_NOWAIT, BUS_DMA_NOWRITE, BUSDMA_SEGMENTS_UNCHANGED,
    handle::{MapHandle, Owner},
    source::{Batch, Pieces},
    tag::TagHandle,
};
use crate::{
    abi::{EINPROGRESS, EINVAL, ENOMEM, Errno, Opaque, Text},
    system,
};

type Callback = unsafe extern "C" fn(Opaque, *mut Segment, c_int, c_int);

/// `struct busdma_loaded`.
#[repr(C)]
struct Loaded {
    segments: *const Segment,
    count: c_int,
    error: c_int,
}

impl Loaded {
    #[inline]
    fn done(segments: *const Segment, count: usize) -> Self {
        let count = count as c_int;
        Self {
            segments,
            count,
            error: 0,
        }
    }

    fn failed(Errno(error): Errno) -> Self {
        Self {
            segments: ptr::null(),
            count: 0,
            error,
        }
    }

    /// Only a bus's own tag has no lock function.
    #[cold]
    fn refused(error: Error) -> Self {
        Self::failed(if error == Error::NoLockFunction {
            ENOMEM
        } else {
            error.into()
        })
    }

    /// The segments of a map that has just been loaded.
    ///
    /// # Safety
    ///
    /// The caller has the map to itself, and has told no device yet.
    #[inline(always)]
    unsafe fn of(map: &MapHandle, flags: c_int) -> Self {
        let segments = map.raw().segments();
        map.note_load();
        let copy = map
            .copy()
            .filter(|_| flags & BUSDMA_SEGMENTS_UNCHANGED == 0);
        match copy.map_or(Ok(segments.as_ptr()), |copy| copy.of(segments)) {
            Ok(shown) => Self::done(shown, segments.len()),
            Err(error) => {
                // SAFETY: the caller has the map to itself, and no device has its segments.
                unsafe { map.raw().unload() };
                Self::failed(error)
            }
        }
    }
}

#[inline]
fn direction(flags: c_int) -> Direction {
    match flags & BUS_DMA_NOWRITE {
        0 => Direction::Bidirectional,
        _ => Direction::ToDevice,
    }
}

/// # Safety
///
/// The map is alive and the caller's alone, and the source's bytes stay in place until the unload.
#[inline(always)]
unsafe fn load(map: &MapHandle, source: impl Source, flags: c_int) -> Loaded {
    // SAFETY: the caller's conditions are those of these calls, and the load has told no device.
    unsafe {
        map.unload_if_empty();
        match (map.raw()).begin_load(source, direction(flags), flags & BUS_DMA_NOWAIT == 0) {
            Ok(LoadStatus::Loaded) => Loaded::of(map, flags),
            Ok(LoadStatus::Deferred) => Loaded::failed(EINPROGRESS),
            Err(error) => Loaded::refused(error),
        }
    }
}

/// Runs a load if the map is alive and is the tag's. The checker lays it at `site`.
#[cold]
fn checked(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    site: Text,
    load: &dyn Fn(&MapHandle) -> Loaded,
) -> Loaded {
    let loaded = map.and_then(|map| map.at(tag, site, || map.belongs_to(tag).then(|| load(map))));
    loaded.flatten().unwrap_or_else(|| Loaded::failed(EINVAL))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    start: *const u8,
    len: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: the driver keeps to the manual page, and both ways have seen that the map is alive.
    unsafe {
        match map {
            Some(map) if map.is_plain(tag) => load_buffer(map, start, len, flags),
            _ => load_buffer_checked(tag, map, start, len, flags, site),
        }
    }
}

/// # Safety
///
/// As for [`load`].
#[inline(never)]
unsafe extern "C" fn load_buffer(
    map: &MapHandle,
    start: *const u8,
    len: usize,
    flags: c_int,
) -> Loaded {
    if start.is_null() && len != 0 {
        return Loaded::failed(EINVAL);
    }
    let buffer = Fragment::new(start, len);
    // SAFETY: the header asks that an mbuf's lines are its own, and the caller meets the conditions of `load`.
    unsafe {
        let is_mbuf = flags & BUS_DMA_LOAD_MBUF != 0;
        load(
            map,
            if is_mbuf {
                buffer.with_own_lines()
            } else {
                buffer
            },
            flags,
        )
    }
}

/// DMA memory is loaded as such, since that may be coherent, and has its cache lines to itself.
///
/// # Safety
///
/// As for [`load`], but the map may be missing, or not alive.
#[cold]
unsafe extern "C" fn load_buffer_checked(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    start: *const u8,
    len: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: `checked` has seen that the map is alive, and the caller has it to itself.
    checked(tag, map, site, &|map| unsafe {
        if let Owner::Memory(memory) = map.owner()
            && let Some(offset) = start.addr().checked_sub(memory.pointer().addr().get())
            && let Some(end) = offset.checked_add(len).filter(|&end| end <= memory.size())
        {
            map.unload_if_empty();
            let loaded = memory.load(offset..end, direction(flags));
            return loaded.map_or_else(Loaded::refused, |_| Loaded::of(map, flags));
        }
        load_buffer(map, start, len, flags)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load_batch(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    batch: *mut Batch,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: the driver keeps to the manual page, and both ways have seen that the map is alive.
    unsafe {
        match map {
            Some(map) if map.is_plain(tag) => load_batch(map, batch, flags),
            _ => checked(tag, map, site, &|map| load_batch(map, batch, flags)),
        }
    }
}

/// # Safety
///
/// As for [`load`], and the header has filled the batch with its source's first pieces.
#[inline(never)]
unsafe extern "C" fn load_batch(map: &MapHandle, batch: *mut Batch, flags: c_int) -> Loaded {
    let (page_size, wrong_page_size) = (map.raw().tag().bus().page_size(), &Cell::new(None));
    let pieces = Pieces {
        batch,
        page_size,
        has_moved_on: false,
        wrong_page_size,
    };
    // SAFETY: the caller meets the conditions of `load`.
    let loaded = unsafe { load(map, pieces, flags) };
    if let Some(wrong) = wrong_page_size.get() {
        system::log(format_args!(
            "bus_dmamap_load: a list of pages is refused, because PAGE_SIZE is {wrong} and the machine's \
             pages have {page_size} bytes; compile with -DPAGE_SIZE={page_size}"
        ));
    }
    loaded
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load_later(
    map: &MapHandle,
    callback: Callback,
    arg: Opaque,
    site: Text,
) {
    let Some(lock) = map.tag().lock() else { return };
    if let (Some(checker), true) = (map.checker, lock.is_default()) {
        checker.blame(site, || checker.default_lock(map.raw()));
    }
    let waiting = lock.defer();
    let answer = move |_: &RawMap, outcome: Result<(), Error>| {
        drop(waiting);
        // SAFETY: this runs under the tag's lock, and the manual page asks for a callback that suits
        // its argument.
        unsafe {
            let loaded = outcome.map_or_else(Loaded::refused, |()| Loaded::of(map, 0));
            let mut none = Segment::default();
            let segments = match loaded.count {
                0 => &raw mut none,
                _ => loaded.segments.cast_mut(),
            };
            callback(arg, segments, loaded.count, loaded.error);
        }
    };
    // SAFETY: the header calls this straight after a load that was deferred. Until the callback has run
    // or been cancelled the map cannot be destroyed, nor therefore its tag.
    unsafe { map.raw().when_loaded(answer) }
}
