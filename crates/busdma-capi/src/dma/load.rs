//! Loads. The header calls the callback of one that does not wait.

use core::{ffi::c_int, ptr, slice, sync::atomic::Ordering::SeqCst};

use busdma::{Direction, Error, Segment, port::Platform, raw::RawMap, source::Source};

use super::{
    BUS_DMA_LOAD_MBUF, BUS_DMA_NOWRITE, BUSDMA_SEGMENTS_UNCHANGED,
    handle::{MapHandle, Owner},
    platform::TablePlatform,
    source::{Buffer, Buffers, Pieces, fragment},
    tag::TagHandle,
};
use crate::abi::{EINPROGRESS, EINVAL, ENOMEM, Errno, Opaque, Text};

type Callback = unsafe extern "C" fn(Opaque, *mut Segment, c_int, c_int);

const BUSDMA_WOULD_WAIT: Errno = Errno(-1);

/// The states of [`MapHandle::handover`], beside 0 and an error number, which are answers.
const LOADER_PRESENT: i32 = -2;
const LOADER_GONE: i32 = -3;

/// `struct busdma_loaded`.
#[repr(C)]
struct Loaded {
    segments: *const Segment,
    count: c_int,
    error: c_int,
}

impl Loaded {
    /// A map has room for a first segment even when it has none.
    #[inline]
    fn done(segments: &[Segment]) -> Self {
        Self {
            segments: segments.as_ptr(),
            count: segments.len() as c_int,
            error: 0,
        }
    }

    #[cold]
    fn failed(Errno(error): Errno) -> Self {
        Self {
            segments: ptr::null(),
            count: 0,
            error,
        }
    }

    #[cold]
    fn refused(error: &Error) -> Self {
        match error {
            Error::WouldWait { .. } => Self::failed(BUSDMA_WOULD_WAIT),
            &error => Self::failed(error.into()),
        }
    }

    /// The caller has the map to itself, and has told no device yet.
    #[inline(always)]
    unsafe fn of(map: &MapHandle, outcome: Result<&[Segment], Error>, flags: c_int) -> Self {
        let segments = match &outcome {
            Ok(segments) => segments,
            Err(error) => return Self::refused(error),
        };
        map.note_load(segments.len());
        match map.copy.is_none() || flags & BUSDMA_SEGMENTS_UNCHANGED != 0 {
            true => Self::done(segments),
            // SAFETY: the caller's promise.
            false => unsafe { Self::copied(map) },
        }
    }

    #[inline(never)]
    unsafe fn copied(map: &MapHandle) -> Self {
        let own = map.raw().segments();
        match map
            .copy
            .as_ref()
            .map_or(Ok(own.as_ptr()), |copy| copy.of(own))
        {
            Ok(segments) => Self {
                segments,
                ..Self::done(own)
            },
            Err(error) => {
                // SAFETY: the promise to `of`.
                unsafe { map.raw().unload() };
                Self::failed(error)
            }
        }
    }
}

/// # Safety
///
/// As the manual page asks, the caller has the map to itself, and the source stays in place until the
/// unload. The map is alive.
#[inline(never)]
unsafe fn load(map: &MapHandle, source: impl Source, flags: c_int) -> Loaded {
    // SAFETY: the caller's promise.
    unsafe { Loaded::of(map, map.raw().load(source, direction(flags)), flags) }
}

#[inline]
fn direction(flags: c_int) -> Direction {
    match flags & BUS_DMA_NOWRITE {
        0 => Direction::Bidirectional,
        _ => Direction::ToDevice,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load(
    tag: *const TagHandle,
    map: Option<&MapHandle>,
    start: *const u8,
    len: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: the manual page's terms.
    unsafe {
        match map {
            Some(map) if !start.is_null() && map.is_habitual(tag) => {
                load_as_before(map, start, len, flags)
            }
            _ => load_plainly(tag, map, start, len, flags, site),
        }
    }
}

/// [`busdma_load`] for a ring's slot. It keeps little across the platform's call, and calls nothing else.
#[inline(never)]
unsafe extern "C" fn load_as_before(
    map: &MapHandle,
    start: *const u8,
    len: usize,
    flags: c_int,
) -> Loaded {
    // SAFETY: as in `busdma_load`, which has seen that the map is on a table.
    unsafe {
        let run = map.raw().platform::<TablePlatform>().translate(start, len);
        match run.and_then(|run| map.raw().load_in_place(run, len, direction(flags))) {
            Some(segments) => Loaded::done(segments),
            None => load_plainly(map.tag(), Some(map), start, len, flags, Text::NULL),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn load_plainly(
    tag: *const TagHandle,
    map: Option<&MapHandle>,
    start: *const u8,
    len: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: as in `busdma_load`, and the header's terms for an mbuf. A plain map is on a table.
    unsafe {
        let Some(map) = map.filter(|map| map.is_plain(tag) && !start.is_null()) else {
            return load_carefully(tag.as_ref(), map, start, len, flags, site);
        };
        let (raw, source) = (
            map.raw(),
            fragment(start, len, flags & BUS_DMA_LOAD_MBUF != 0),
        );
        Loaded::of(
            map,
            raw.load_inline(raw.platform::<TablePlatform>(), source, direction(flags)),
            flags,
        )
    }
}

/// [`busdma_load`] for a map that is not plain, or with arguments that may be wrong.
#[inline(never)]
unsafe extern "C" fn load_carefully(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    start: *const u8,
    len: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    checked(tag, map, site, |map| {
        // The map's own memory is known to be coherent, or to have its cache lines to itself.
        let memory = if let Owner::Memory(memory) = map.owner() {
            Some(memory)
        } else {
            None
        };
        let own = memory.and_then(|memory| {
            let offset = start.addr().checked_sub(memory.pointer().addr().get())?;
            let end = offset
                .checked_add(len)
                .filter(|&end| end <= memory.size())?;
            Some((memory, offset..end))
        });
        // SAFETY: as in `busdma_load`.
        unsafe {
            match own {
                Some((memory, range)) => {
                    Loaded::of(map, memory.load(range, direction(flags)), flags)
                }
                None if start.is_null() && len != 0 => Loaded::failed(EINVAL),
                None => load(
                    map,
                    fragment(start, len, flags & BUS_DMA_LOAD_MBUF != 0),
                    flags,
                ),
            }
        }
    })
}

#[inline(never)]
fn checked(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    site: Text,
    load: impl FnOnce(&MapHandle) -> Loaded,
) -> Loaded {
    let loaded = map.and_then(|map| map.at(tag, site, || map.belongs_to(tag).then(|| load(map))));
    loaded.flatten().unwrap_or_else(|| Loaded::failed(EINVAL))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load_source(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    pieces: &Pieces,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: as in `busdma_load`.
    checked(tag, map, site, |map| unsafe { load(map, *pieces, flags) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load_buffers(
    tag: *const TagHandle,
    map: Option<&MapHandle>,
    first: *const Buffer,
    count: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: as in `busdma_load`, and the header asks for `count` buffers.
    unsafe {
        let buffers = slice::from_raw_parts(first, count);
        match map {
            Some(map) if map.is_plain(tag) && flags & BUS_DMA_LOAD_MBUF != 0 => {
                let (table, source) = (
                    map.raw().platform::<TablePlatform>(),
                    Buffers::<true>(buffers),
                );
                Loaded::of(
                    map,
                    map.raw().load_inline(table, source, direction(flags)),
                    flags,
                )
            }
            _ => checked(tag.as_ref(), map, site, move |map| {
                match flags & BUS_DMA_LOAD_MBUF {
                    0 => load(map, Buffers::<false>(buffers), flags),
                    _ => load(map, Buffers::<true>(buffers), flags),
                }
            }),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load_later(
    map: &MapHandle,
    pieces: &Pieces,
    flags: c_int,
    callback: Callback,
    arg: Opaque,
    site: Text,
) -> Loaded {
    let Some(lock) = map.tag().lock() else {
        return Loaded::failed(ENOMEM);
    };
    // Space may come free at any moment. Until this call returns, the answer goes to its caller.
    let handover = &map.handover;
    handover.store(LOADER_PRESENT, SeqCst);
    let waiting = lock.defer();
    let answer = move |raw: &RawMap, outcome: Result<(), Error>| {
        drop(waiting);
        // SAFETY: this runs under the tag's lock, or inside the load.
        let loaded = unsafe { Loaded::of(map, outcome.map(|()| raw.segments()), 0) };
        if map.handover.swap(loaded.error, SeqCst) == LOADER_GONE {
            let mut none = Segment::default();
            let segments = match loaded.error {
                0 => loaded.segments.cast_mut(),
                _ => &raw mut none,
            };
            // SAFETY: the manual page asks for a callback that suits its argument.
            unsafe { callback(arg, segments, loaded.count, loaded.error) };
        }
    };
    map.tag().at(site, || {
        // SAFETY: as in `busdma_load`; and a map cannot be destroyed while its load waits.
        let _ = unsafe { map.raw().load_or_defer(*pieces, direction(flags), answer) };
        let waits = handover.load(SeqCst) == LOADER_PRESENT;
        if let (Some(checker), true) = (map.checker, waits && lock.is_default()) {
            checker.default_lock(map.raw());
        }
    });
    match handover.swap(LOADER_GONE, SeqCst) {
        LOADER_PRESENT => Loaded::failed(EINPROGRESS),
        // SAFETY: as in `busdma_load`.
        0 => unsafe { Loaded::of(map, Ok(map.raw().segments()), flags) },
        error => Loaded::failed(Errno(error)),
    }
}
