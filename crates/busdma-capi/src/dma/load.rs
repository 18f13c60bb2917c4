//! Loads. The header calls the callback of one that does not wait.

use core::{ffi::c_int, mem, ptr, slice, sync::atomic::Ordering::SeqCst};

use busdma::{
    Direction, Error, PhysAddr, Segment,
    raw::{
        MapState, RawMap,
        steps::{Flags, Outcome, Steps},
    },
    source::{Fragment, Source},
};

use super::{
    BUS_DMA_LOAD_MBUF, BUS_DMA_NOWRITE, BUSDMA_SEGMENTS_UNCHANGED, BUSDMA_WILL_DEFER,
    handle::{MapHandle, Owner, Parked},
    platform::TablePlatform,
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
#[cfg_attr(target_pointer_width = "32", repr(packed(4)))]
struct Loaded {
    segments: *const Segment,
    /// Its two `int`s. As one word they pass through a tail call untouched.
    count_and_error: u64,
}

impl Loaded {
    #[inline(always)]
    fn new(segments: *const Segment, count: usize, error: c_int) -> Self {
        // SAFETY: both are plain numbers.
        let count_and_error = unsafe { mem::transmute::<[c_int; 2], u64>([count as c_int, error]) };
        Self {
            segments,
            count_and_error,
        }
    }

    #[inline(always)]
    fn count_and_error(&self) -> [c_int; 2] {
        // SAFETY: as in `new`.
        unsafe { mem::transmute(self.count_and_error) }
    }

    /// A map has room for a first segment even when it has none.
    #[inline]
    fn done(segments: &[Segment]) -> Self {
        Self::new(segments.as_ptr(), segments.len(), 0)
    }

    #[inline]
    fn failed(Errno(error): Errno) -> Self {
        Self::new(ptr::null(), 0, error)
    }

    #[cold]
    fn refused(error: Error) -> Self {
        match error {
            Error::WouldWait { .. } => Self::failed(BUSDMA_WOULD_WAIT),
            error => Self::failed(error.into()),
        }
    }

    /// The caller has the map to itself, and has told no device yet.
    #[inline(always)]
    unsafe fn of(map: &MapHandle, steps: &Steps<'_>, outcome: Outcome, flags: c_int) -> Self {
        #[inline(never)]
        unsafe extern "C" fn why(map: &MapHandle, is_busy: bool) -> Loaded {
            let outcome = if is_busy {
                Outcome::AlreadyLoaded
            } else {
                Outcome::Failed
            };
            // SAFETY: the promise to `of`.
            unsafe { map.steps().error(outcome) }.map_or(Loaded::failed(EINVAL), Loaded::refused)
        }
        // SAFETY: the caller's promise.
        unsafe {
            match outcome {
                Outcome::Loaded => Self::shown(map, steps, flags),
                Outcome::Deferred => Self::failed(BUSDMA_WOULD_WAIT),
                _ => why(map, outcome == Outcome::AlreadyLoaded),
            }
        }
    }

    /// The same, for a load that has succeeded.
    #[inline(always)]
    unsafe fn shown(map: &MapHandle, steps: &Steps<'_>, flags: c_int) -> Self {
        map.note_load(steps.is_bounced());
        // SAFETY: the caller's promise.
        unsafe {
            match flags & BUSDMA_SEGMENTS_UNCHANGED != 0 || map.copy.is_none() {
                true => Self::done(steps.segments()),
                false => Self::copied(map),
            }
        }
    }

    #[inline(never)]
    unsafe extern "C" fn copied(map: &MapHandle) -> Self {
        let own = map.raw().segments();
        match map
            .copy
            .as_ref()
            .map_or(Ok(own.as_ptr()), |copy| copy.of(own))
        {
            Ok(segments) => Self::new(segments, own.len(), 0),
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
    unsafe {
        let steps = map.steps();
        Loaded::of(map, &steps, steps.load(source, terms(flags)), flags)
    }
}

#[inline(always)]
fn direction(flags: c_int) -> Direction {
    match flags & BUS_DMA_NOWRITE {
        0 => Direction::Bidirectional,
        _ => Direction::ToDevice,
    }
}

/// An mbuf's cache lines are its own, as the header asks.
#[inline(always)]
fn terms(flags: c_int) -> Flags {
    Flags {
        is_read_only: flags & BUS_DMA_NOWRITE != 0,
        owns_lines: flags & BUS_DMA_LOAD_MBUF != 0,
        may_wait: flags & BUSDMA_WILL_DEFER != 0,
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
    // SAFETY: the manual page's terms. A map that is plain, or habitual, is alive.
    unsafe {
        match map.filter(|_| !start.is_null()) {
            Some(map) if map.is_habitual(tag) && map.steps().may_keep(len) => {
                load_as_before(flags, map, start, len)
            }
            Some(map) if map.is_plain(tag) => load_plainly(flags, map, start, len),
            _ => load_carefully(tag.as_ref(), map, start, len, flags, site),
        }
    }
}

/// [`busdma_load`] for a ring's slot. It keeps little across the platform's call, and calls nothing else.
#[inline(never)]
unsafe extern "C" fn load_as_before(
    flags: c_int,
    map: &MapHandle,
    start: *const u8,
    len: usize,
) -> Loaded {
    map.parked.set(Parked { start, len, flags });
    // SAFETY: as in `busdma_load`, which has seen that the map is on a table.
    unsafe {
        let (run, parked) = (translate_parked(map), || map.parked.get());
        let (steps, terms) = (map.steps(), || terms(parked().flags));
        match run.and_then(|it| steps.keep(it, parked().len, terms)) {
            Some(segment) => Loaded::done(slice::from_ref(segment)),
            None => load_plainly(parked().flags, map, parked().start, parked().len),
        }
    }
}

/// The flags come first so that the other arguments stay in the registers that they came in.
#[inline(never)]
unsafe extern "C" fn load_plainly(
    flags: c_int,
    map: &MapHandle,
    start: *const u8,
    len: usize,
) -> Loaded {
    #[inline(never)]
    unsafe extern "C" fn load_long(map: &MapHandle) -> Loaded {
        // SAFETY: as in `load_as_before`.
        unsafe { load_parked(map, None) }
    }
    map.parked.set(Parked { start, len, flags });
    // SAFETY: as in `load_as_before`.
    unsafe {
        match (map.steps().may_be_lone(len)).then(|| translate_parked(map)) {
            Some(run @ Some(_)) => load_parked(map, run),
            _ => load_long(map),
        }
    }
}

#[inline(always)]
unsafe fn load_parked(map: &MapHandle, run: Option<PhysAddr>) -> Loaded {
    let (steps, Parked { start, len, flags }) = (map.steps(), map.parked.get());
    // SAFETY: as in `load_as_before`.
    unsafe {
        let table = steps.platform::<TablePlatform>();
        let outcome = steps.load_one(table, start, len, run, terms(flags));
        Loaded::of(map, &steps, outcome, map.parked.get().flags)
    }
}

/// Where the bytes lie, if they are contiguous. The map is on a table.
#[inline(always)]
unsafe fn translate_parked(map: &MapHandle) -> Option<PhysAddr> {
    // SAFETY: the caller's promise.
    let table = unsafe { map.steps().platform::<TablePlatform>() };
    let Parked { start, len, .. } = map.parked.get();
    let (physical, run_len) = table.translate_raw(start, len);
    (map.parked.get().len <= run_len).then_some(physical)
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
                Some((memory, range)) => (memory.load(range, direction(flags)))
                    .map_or_else(Loaded::refused, |_| Loaded::shown(map, &map.steps(), flags)),
                None if start.is_null() && len != 0 => Loaded::failed(EINVAL),
                None => load(map, Fragment::new(start, len), flags),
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
    // Each piece says whether its cache lines are its own.
    let flags = flags & !BUS_DMA_LOAD_MBUF;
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
        match map {
            Some(map) if map.is_habitual(tag) && map.steps().may_keep_list() => {
                load_buffers_as_before(map.steps().platform(), map, first, count, flags)
            }
            Some(map) if map.is_plain(tag) => load_buffers_plainly(flags, map, first, count),
            _ => load_buffers_carefully(tag.as_ref(), map, first, count, flags, site),
        }
    }
}

/// [`busdma_load_buffers`] for a ring's slot. As an argument, the table is known not to change in the loop.
#[inline(never)]
unsafe extern "C" fn load_buffers_as_before(
    table: &TablePlatform,
    map: &MapHandle,
    first: *const Buffer,
    count: usize,
    flags: c_int,
) -> Loaded {
    // SAFETY: as in `busdma_load_buffers`, which has seen that the map is on a table.
    unsafe {
        let (steps, pieces) = (map.steps(), slice::from_raw_parts(first.cast(), count));
        match steps.keep_list(table, pieces, terms(flags)) {
            true => Loaded::done(steps.segments()),
            false => load_buffers_plainly(flags, map, first, count),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn load_buffers_plainly(
    flags: c_int,
    map: &MapHandle,
    first: *const Buffer,
    count: usize,
) -> Loaded {
    // SAFETY: as in `load_buffers_as_before`.
    unsafe {
        let (steps, pieces) = (map.steps(), slice::from_raw_parts(first.cast(), count));
        let outcome = steps.load_list(steps.platform::<TablePlatform>(), pieces, terms(flags));
        Loaded::of(map, &steps, outcome, flags)
    }
}

#[inline(never)]
unsafe extern "C" fn load_buffers_carefully(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    first: *const Buffer,
    count: usize,
    flags: c_int,
    site: Text,
) -> Loaded {
    // SAFETY: as in `busdma_load_buffers`.
    checked(tag, map, site, |map| unsafe {
        load(map, Buffers(slice::from_raw_parts(first, count)), flags)
    })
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
        if map.raw().state() == MapState::Deferred {
            // SAFETY: as in `busdma_load`. This drops the plan that the map has kept.
            map.tag().at(site, || unsafe { map.raw().unload() });
        }
        return Loaded::failed(ENOMEM);
    };
    // Headers that do not give `BUSDMA_WILL_DEFER`, and DMA memory, have only been refused so far.
    if map.raw().state() != MapState::Deferred {
        let flags = flags & !BUS_DMA_LOAD_MBUF | BUSDMA_WILL_DEFER;
        // SAFETY: as in `busdma_load`.
        let loaded = map.tag().at(site, || unsafe { load(map, *pieces, flags) });
        if map.raw().state() != MapState::Deferred {
            return loaded;
        }
    }
    // Space may come free at any moment. Until this call returns, the answer goes to its caller.
    let handover = &map.handover;
    handover.store(LOADER_PRESENT, SeqCst);
    let waiting = lock.defer();
    let answer = move |_: &RawMap, outcome: Result<(), Error>| {
        drop(waiting);
        // SAFETY: this runs under the tag's lock.
        let loaded = outcome.map_or_else(Loaded::refused, |()| unsafe {
            Loaded::shown(map, &map.steps(), 0)
        });
        let [count, error] = loaded.count_and_error();
        if map.handover.swap(error, SeqCst) == LOADER_GONE {
            let mut none = Segment::default();
            let segments = match error {
                0 => loaded.segments.cast_mut(),
                _ => &raw mut none,
            };
            // SAFETY: the manual page asks for a callback that suits its argument.
            unsafe { callback(arg, segments, count, error) };
        }
    };
    map.tag().at(site, || {
        // SAFETY: as in `busdma_load`; and a map cannot be destroyed while its load waits.
        unsafe { map.steps().defer(*pieces, answer) };
        let waits = handover.load(SeqCst) == LOADER_PRESENT;
        if let (Some(checker), true) = (map.checker, waits && lock.is_default()) {
            checker.default_lock(map.raw());
        }
    });
    match handover.swap(LOADER_GONE, SeqCst) {
        LOADER_PRESENT => Loaded::failed(EINPROGRESS),
        // SAFETY: as in `busdma_load`.
        0 => unsafe { Loaded::shown(map, &map.steps(), flags) },
        error => Loaded::failed(Errno(error)),
    }
}
