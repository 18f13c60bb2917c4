//! Loads. The header calls the callback of one that does not wait.

use core::{
    ffi::c_int,
    sync::atomic::{AtomicI32, Ordering::SeqCst},
};

use busdma::{
    Direction, Error, Segment,
    raw::RawMap,
    source::{Fragment, Source},
};

use super::{BUS_DMA_NOWAIT, BUS_DMA_NOWRITE, map::MapHandle, source::Pieces, tag::TagHandle};
use crate::abi::{EINPROGRESS, EINVAL, Errno, Opaque, Text};

type Callback = unsafe extern "C" fn(Opaque, *const Segment, c_int, c_int);

/// The states of [`MapHandle::handover`], beside 0 and an error number, which are answers.
const LOADER_PRESENT: i32 = -1;
const LOADER_GONE: i32 = -2;

/// `struct busdma_loaded`.
#[repr(C)]
struct Loaded {
    segments: *const Segment,
    count: c_int,
    error: c_int,
}

impl From<Result<&[Segment], Errno>> for Loaded {
    #[inline]
    fn from(outcome: Result<&[Segment], Errno>) -> Self {
        // Many callbacks read the first segment without looking at the count or the error.
        static NONE: Segment = Segment {
            addr: busdma::BusAddr(0),
            len: 0,
        };
        let (segments, count, error) = match outcome {
            Ok([]) => (&raw const NONE, 0, 0),
            Ok(segments) => (segments.as_ptr(), segments.len() as c_int, 0),
            Err(error) => (&raw const NONE, 0, error.0),
        };
        Self {
            segments,
            count,
            error,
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

/// The arguments that all loads share.
///
/// Invariant: they are as the manual page asks. So the caller has the map to itself, the source
/// stays in place until the unload, and the callback suits its argument.
#[derive(Clone, Copy)]
struct Load<'a> {
    map: &'a MapHandle,
    flags: c_int,
    callback: Option<Callback>,
    arg: Opaque,
}

impl<'a> Load<'a> {
    #[inline(always)]
    fn source(self, source: impl Source + Copy) -> Loaded {
        // SAFETY: the invariant.
        match unsafe { self.map.raw().load(source, direction(self.flags)) } {
            Ok(segments) => Ok(segments).into(),
            Err(error) => self.defer_or_fail(source, &error).into(),
        }
    }

    /// The map's own DMA memory is known to be coherent, or to have its cache lines to itself.
    fn buffer(self, start: *const u8, len: usize) -> Loaded {
        let own = self.map.memory().and_then(|memory| {
            let offset = start.addr().checked_sub(memory.pointer().addr().get())?;
            let end = offset
                .checked_add(len)
                .filter(|&end| end <= memory.size())?;
            Some((memory, offset..end))
        });
        match own {
            None if start.is_null() && len != 0 => Err(EINVAL).into(),
            None => self.source(Fragment::new(start, len)),
            Some((memory, range)) => {
                // SAFETY: the invariant.
                let outcome = unsafe { memory.load(range, direction(self.flags)) };
                let source = Fragment::new(start, len);
                outcome
                    .or_else(|error| self.defer_or_fail(source, &error))
                    .into()
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn defer_or_fail(self, source: impl Source, error: &Error) -> Result<&'a [Segment], Errno> {
        let may_wait = matches!(error, Error::WouldWait { .. }) && self.flags & BUS_DMA_NOWAIT == 0;
        let callback = self.callback.filter(|_| may_wait).ok_or(*error)?;
        let (map, arg) = (self.map, self.arg);
        if map.tag().is_root() {
            // A bus's own tag has no lock function, not even the default.
            return Err((*error).into());
        }

        // Space may come free at any moment. Until this call returns, the answer goes to its caller.
        let handover: &AtomicI32 = &map.handover;
        handover.store(LOADER_PRESENT, SeqCst);
        let answer = move |raw: &RawMap, outcome: Result<(), Error>| {
            let loaded = Loaded::from(outcome.map(|()| raw.segments()).map_err(Errno::from));
            if handover.swap(loaded.error, SeqCst) == LOADER_GONE {
                // SAFETY: the invariant.
                unsafe { callback(arg, loaded.segments, loaded.count, loaded.error) };
            }
        };
        // SAFETY: the invariant; and a map cannot be destroyed while its load waits.
        let _ = unsafe {
            map.raw()
                .load_or_defer(source, direction(self.flags), answer)
        };
        if let (Some(checker), LOADER_PRESENT, true) = (
            map.checker,
            handover.load(SeqCst),
            map.tag().has_default_lock(),
        ) {
            checker.default_lock(map.raw());
        }
        match handover.swap(LOADER_GONE, SeqCst) {
            LOADER_PRESENT => Err(EINPROGRESS),
            0 => Ok(map.raw().segments()),
            error => Err(Errno(error)),
        }
    }

    /// The way of every load that is checked, or that may be wrong.
    #[inline(never)]
    fn carefully(
        self,
        tag: Option<&TagHandle>,
        site: Text,
        load: impl FnOnce(Self) -> Loaded,
    ) -> Loaded {
        self.map.at(tag, site, || match self.map.belongs_to(tag) {
            true => load(self),
            false => Err(EINVAL).into(),
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    start: *const u8,
    len: usize,
    flags: c_int,
    site: Text,
    callback: Option<Callback>,
    arg: Opaque,
) -> Loaded {
    let Some(map) = map else {
        return Err(EINVAL).into();
    };
    let load = Load {
        map,
        flags,
        callback,
        arg,
    };
    if map.belongs_to(tag) && map.checker.is_none() && map.memory().is_none() && !start.is_null() {
        return load.source(Fragment::new(start, len));
    }
    load.carefully(tag, site, move |load| load.buffer(start, len))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_load_source(
    tag: Option<&TagHandle>,
    map: Option<&MapHandle>,
    pieces: Option<&Pieces>,
    flags: c_int,
    site: Text,
    callback: Option<Callback>,
    arg: Opaque,
) -> Loaded {
    let (Some(map), Some(&pieces)) = (map, pieces) else {
        return Err(EINVAL).into();
    };
    let load = Load {
        map,
        flags,
        callback,
        arg,
    };
    if map.belongs_to(tag) && map.checker.is_none() {
        return load.source(pieces);
    }
    load.carefully(tag, site, move |load| load.source(pieces))
}
