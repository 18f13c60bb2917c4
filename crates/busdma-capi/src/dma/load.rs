//! Loads. The header calls the callback of one that does not wait.

use core::{ffi::c_int, ptr, slice, sync::atomic::Ordering::SeqCst};

use busdma::{Direction, Error, Segment, raw::RawMap, source::Fragment};

use super::{
    BUS_DMA_NOWRITE,
    map::MapHandle,
    source::{Buffer, Buffers, Pieces},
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

    #[inline]
    fn of(outcome: Result<&[Segment], Error>) -> Self {
        match outcome {
            Ok(segments) => Self::done(segments),
            Err(Error::WouldWait { .. }) => Self::failed(BUSDMA_WOULD_WAIT),
            Err(error) => Self::failed(error.into()),
        }
    }

    /// For a map that may not be plain. The caller has it to itself, and has told no device yet.
    unsafe fn shown(map: &MapHandle, outcome: Result<&[Segment], Error>) -> Self {
        let loaded = Self::of(outcome);
        let (Some(copy), Ok(own)) = (&map.copy, outcome) else {
            return loaded;
        };
        match copy.of(own) {
            Ok(segments) => Self { segments, ..loaded },
            Err(error) => {
                // SAFETY: the caller's promise.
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

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load(
    tag: *const TagHandle,
    map: Option<&MapHandle>,
    start: *const u8,
    len: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: the manual page asks that the caller has the map to itself, and that the buffer stays
    // in place until the unload.
    unsafe {
        match map {
            Some(map) if map.is_plain(tag) && !start.is_null() => {
                Loaded::of(map.raw().load(Buffer(start, len), direction(flags)))
            }
            _ => load_carefully(tag.as_ref(), map, start, len, flags, site),
        }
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
        let own = map.memory().and_then(|memory| {
            let offset = start.addr().checked_sub(memory.pointer().addr().get())?;
            let end = offset
                .checked_add(len)
                .filter(|&end| end <= memory.size())?;
            Some((memory, offset..end))
        });
        // SAFETY: as in `busdma_load`.
        unsafe {
            match own {
                Some((memory, range)) => Loaded::shown(map, memory.load(range, direction(flags))),
                None if start.is_null() && len != 0 => Loaded::failed(EINVAL),
                None => {
                    let buffer = Fragment::new(start, len);
                    Loaded::shown(map, map.raw().load(buffer, direction(flags)))
                }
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
    loaded.unwrap_or_else(|| Loaded::failed(EINVAL))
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
    checked(tag, map, site, |map| unsafe {
        Loaded::shown(map, map.raw().load(*pieces, direction(flags)))
    })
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
            Some(map) if map.is_plain(tag) => {
                Loaded::of(map.raw().load(Buffers(buffers), direction(flags)))
            }
            _ => checked(tag.as_ref(), map, site, move |map| {
                Loaded::shown(map, map.raw().load(&mut Buffers(buffers), direction(flags)))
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
        let loaded = unsafe { Loaded::shown(map, outcome.map(|()| raw.segments())) };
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
        0 => unsafe { Loaded::shown(map, Ok(map.raw().segments())) },
        error => Loaded::failed(Errno(error)),
    }
}
