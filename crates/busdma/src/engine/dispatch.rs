//! Two ways into an engine: through its table, or straight in for a caller that knows the platform's type.

use core::ops::Range;

use super::{
    Engine, Feed, Handover, Holds, Mapping, Terms, list, lone,
    sync::{self, LONE_CACHED, LONE_COPY},
};
use crate::port::Platform;

/// A list in place, behind a cache.
const CACHED: Holds = Holds::SEGMENTS.union(Holds::CACHE_LINES);

/// # Safety
///
/// Each function has the terms of [`Engine`]. A load's are not [`BEHIND`](Terms::BEHIND).
pub(crate) trait Dispatch: Copy {
    unsafe fn load(
        self,
        engine: &dyn Engine,
        mapping: &mut Mapping,
        feed: Feed<'_>,
        terms: Terms,
    ) -> Holds;

    unsafe fn hand_over(
        self,
        engine: &dyn Engine,
        mapping: &Mapping,
        holds: Holds,
        how: Handover,
        bytes: Range<usize>,
    );

    unsafe fn take_back(
        self,
        engine: &dyn Engine,
        mapping: &Mapping,
        holds: Holds,
        bytes: Range<usize>,
    );
}

#[derive(Clone, Copy)]
pub(crate) struct Indirect;

impl Dispatch for Indirect {
    #[inline(always)]
    unsafe fn load(
        self,
        engine: &dyn Engine,
        mapping: &mut Mapping,
        feed: Feed<'_>,
        terms: Terms,
    ) -> Holds {
        // SAFETY: the caller's promise.
        unsafe {
            match feed {
                Feed::One(piece) if terms.contains(Terms::SYNC) => {
                    engine.load_and_sync_one(mapping, piece, terms)
                }
                Feed::One(piece) => engine.load_one(mapping, piece, terms),
                Feed::List(pieces) => engine.load_list(mapping, pieces, terms),
                Feed::Any(source) => engine.load_any(mapping, &mut Feed::Any(source), terms),
            }
        }
    }

    #[inline(always)]
    unsafe fn hand_over(
        self,
        engine: &dyn Engine,
        mapping: &Mapping,
        holds: Holds,
        how: Handover,
        bytes: Range<usize>,
    ) {
        // SAFETY: the caller's promise.
        unsafe { engine.hand_over(mapping, holds, how, bytes) }
    }

    #[inline(always)]
    unsafe fn take_back(
        self,
        engine: &dyn Engine,
        mapping: &Mapping,
        holds: Holds,
        bytes: Range<usize>,
    ) {
        // SAFETY: the caller's promise.
        unsafe { engine.take_back(mapping, holds, bytes) }
    }
}

/// The engine by its own type, for loads with no [`SYNC`](Terms::SYNC). A platform that is itself a table of
/// functions makes every step save its registers, and this leaves one step where there were two or three.
pub(crate) struct Direct<'a, P>(pub(crate) &'a P);

impl<P> Clone for Direct<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Direct<'_, P> {}

impl<P: Platform> Dispatch for Direct<'_, P> {
    #[inline(always)]
    unsafe fn load(
        self,
        engine: &dyn Engine,
        mapping: &mut Mapping,
        feed: Feed<'_>,
        terms: Terms,
    ) -> Holds {
        match feed {
            Feed::One(piece) => lone::load_unsynced(self.0, mapping, piece, terms),
            Feed::List(pieces) => list::load(self.0, mapping, pieces, terms),
            // SAFETY: the caller's promise.
            any => unsafe { Indirect.load(engine, mapping, any, terms) },
        }
    }

    #[inline(always)]
    unsafe fn hand_over(
        self,
        _: &dyn Engine,
        mapping: &Mapping,
        holds: Holds,
        how: Handover,
        bytes: Range<usize>,
    ) {
        let platform = self.0;
        match holds {
            LONE_COPY => sync::before(platform, mapping, LONE_COPY, how, bytes),
            LONE_CACHED => sync::before(platform, mapping, LONE_CACHED, how, bytes),
            CACHED => sync::before(platform, mapping, CACHED, how, bytes),
            _ => sync::hand_over(platform, mapping, holds, how, bytes),
        }
    }

    #[inline(always)]
    unsafe fn take_back(
        self,
        _: &dyn Engine,
        mapping: &Mapping,
        holds: Holds,
        bytes: Range<usize>,
    ) {
        let platform = self.0;
        match holds {
            LONE_COPY => sync::after(platform, mapping, LONE_COPY, bytes),
            LONE_CACHED => sync::after(platform, mapping, LONE_CACHED, bytes),
            _ => sync::take_back(platform, mapping, holds, bytes),
        }
    }
}
