//! The short paths: a load that stays in place, and a buffer that is bounced whole.
//!
//! A tag picks them when it is made. A load then costs one indirect call, into code that is
//! compiled for the platform, so that translating a page costs none.

use core::cell::Cell;

use super::{
    Request,
    in_place::{self, Piece},
};
use crate::{
    BusAddr, Segment,
    pool::Copy,
    port::Platform,
    raw::{Handle, MapInner, RawMap, State, SyncOps},
    source::{Fragment, Place, Source},
};

/// A platform, with the short paths that are compiled for it.
pub(crate) trait Engine: Platform + ShortPaths {
    /// Adds a piece in place to the map's first `count` segments, and returns the new count.
    fn append(&self, map: &MapInner, piece: Piece, count: usize) -> Option<usize>;
}

impl<P: Platform> Engine for P {
    fn append(&self, map: &MapInner, piece: Piece, count: usize) -> Option<usize> {
        in_place::append_runs(self, map, piece, count)
    }
}

/// Each method gives up by returning `false`.
pub(crate) trait ShortPaths {
    /// Loads an unloaded map with one piece.
    fn load(&self, map: Handle<'_>, piece: Piece) -> bool;

    /// Loads likewise, and does the PRE syncs.
    fn load_and_sync(&self, map: Handle<'_>, piece: Piece) -> bool;

    /// Loads an unloaded map with the pieces that are stashed in the first of its slots.
    fn load_stashed(&self, map: Handle<'_>, stashed: &[Cell<Segment>]) -> bool;

    /// Loads likewise, and does the PRE syncs.
    fn load_stashed_and_sync(&self, map: Handle<'_>, stashed: &[Cell<Segment>]) -> bool;
}

/// For a tag whose every load takes the general path.
pub(crate) struct NoShortPaths;

impl ShortPaths for NoShortPaths {
    fn load(&self, _: Handle<'_>, _: Piece) -> bool {
        false
    }

    fn load_and_sync(&self, _: Handle<'_>, _: Piece) -> bool {
        false
    }

    fn load_stashed(&self, _: Handle<'_>, _: &[Cell<Segment>]) -> bool {
        false
    }

    fn load_stashed_and_sync(&self, _: Handle<'_>, _: &[Cell<Segment>]) -> bool {
        false
    }
}

impl<P: Platform> ShortPaths for P {
    fn load(&self, map: Handle<'_>, piece: Piece) -> bool {
        load_piece::<false>(self, map, piece)
    }

    fn load_and_sync(&self, map: Handle<'_>, piece: Piece) -> bool {
        load_piece::<true>(self, map, piece)
    }

    fn load_stashed(&self, map: Handle<'_>, stashed: &[Cell<Segment>]) -> bool {
        load_stashed::<false>(self, map, stashed)
    }

    fn load_stashed_and_sync(&self, map: Handle<'_>, stashed: &[Cell<Segment>]) -> bool {
        load_stashed::<true>(self, map, stashed)
    }
}

#[inline(always)]
fn load_stashed<const SYNC: bool>(
    platform: &impl Platform,
    map: Handle<'_>,
    stashed: &[Cell<Segment>],
) -> bool {
    in_place::translate_stashed(platform, map.tag().limits(), stashed).is_some()
        && finish_in_place::<SYNC>(platform, &map, stashed.len())
}

#[inline(always)]
fn finish_in_place<const SYNC: bool>(platform: &impl Platform, map: &RawMap, count: usize) -> bool {
    map.inner().commit_in_place(count);
    if SYNC {
        platform.barrier();
    }
    true
}

/// This much needs no stack frame, so the rest is kept out of line.
#[inline(always)]
fn load_piece<const SYNC: bool>(platform: &impl Platform, map: Handle<'_>, piece: Piece) -> bool {
    let Some(segment) = piece.as_segment(platform, map.tag().limits()) else {
        return match piece.len.wrapping_sub(1) < map.tag().limits().longest_whole_bounce {
            true => bounce_whole::<SYNC>(platform, map, piece),
            false => load_runs::<SYNC>(platform, map, piece),
        };
    };
    map.inner().segments.set_first(segment);
    finish_in_place::<SYNC>(platform, &map, 1)
}

#[inline(never)]
fn load_runs<const SYNC: bool>(platform: &impl Platform, map: Handle<'_>, piece: Piece) -> bool {
    if piece.len > map.tag().max_size() {
        return false;
    }
    let Some(count) = in_place::append_runs(platform, map.inner(), piece, 0) else {
        return false;
    };
    finish_in_place::<SYNC>(platform, &map, count)
}

#[inline(always)]
fn is_out_of_reach(platform: &impl Platform, map: &MapInner, mut rest: Piece) -> bool {
    let limits = map.tag.limits();
    while let Some(run) = platform.translate(rest.pointer, rest.len) {
        let address = run.start.0.wrapping_add(limits.bus_offset);
        let len = run.len.get().min(rest.len);
        // A run that starts below the bus may go on at its address 0.
        if address <= limits.excludes_above || len as u64 - 1 > !address {
            break;
        }
        if len == rest.len {
            return true;
        }
        rest.advance(len);
    }
    false
}

#[inline(never)]
fn bounce_whole<const SYNC: bool>(platform: &impl Platform, map: Handle<'_>, piece: Piece) -> bool {
    let (inner, len) = (map.inner(), piece.len);
    if !is_out_of_reach(platform, inner, piece) {
        return load_runs::<SYNC>(platform, map, piece);
    }
    let Some(block) = map.acquire_block(len.div_ceil(platform.page_size())) else {
        return false;
    };
    let copy = Copy {
        original: piece.pointer.expose_provenance(),
        load_offset: 0,
        block_offset: 0,
        len: len as u32,
    };
    // SAFETY: the block is this load's, and has room for a record.
    unsafe { block.copies().write(copy) };
    let addr = BusAddr(block.address());
    inner.segments.set_first(Segment { addr, len });
    inner.segments.set_len(1);
    inner.copies.set(1);
    inner.counters.count_load(1);
    inner.counters.count_bounced(len);
    inner.state.set(State::Bounced);
    if SYNC {
        // SAFETY: the record is the block's, and a load's caller keeps the bytes readable.
        unsafe { copy.sync_whole(block, SyncOps::PREWRITE, platform) };
    }
    true
}

impl MapInner {
    #[inline(always)]
    fn commit_in_place(&self, segments: usize) {
        self.segments.set_len(segments);
        self.counters.count_load(segments);
        self.state.set(State::InPlace);
    }
}

impl Fragment {
    #[inline(always)]
    fn as_piece(self) -> Option<Piece> {
        let len = self.len();
        match self.exposed().place {
            Place::Virtual(pointer) => Some(Piece { pointer, len }),
            _ => None,
        }
    }
}

impl RawMap {
    /// Loads an unloaded map by a short path, if one fits. With `SYNC` it does the PRE syncs too.
    #[inline(always)]
    pub(crate) fn load_shortly<const SYNC: bool>(&self, source: &mut impl Source) -> bool {
        let count = source.fragments().count();
        if count == 1 {
            let only = source.fragments().next().and_then(Fragment::as_piece);
            return only.is_some_and(|piece| match SYNC {
                true => self.tag().short_paths().load_and_sync(self.handle(), piece),
                false => self.tag().short_paths().load(self.handle(), piece),
            });
        }
        self.stash(source, count).is_some_and(|stashed| match SYNC {
            true => (self.tag().short_paths()).load_stashed_and_sync(self.handle(), stashed),
            false => (self.tag().short_paths()).load_stashed(self.handle(), stashed),
        })
    }

    /// Puts each fragment in a slot of its own, so that one call can translate them all.
    #[inline(always)]
    fn stash(&self, source: &mut impl Source, count: usize) -> Option<&[Cell<Segment>]> {
        let slots = self.inner().segments.slots().get(..count)?;
        let (mut filled, mut total) = (0, 0_u64);
        source.fragments().try_for_each(|fragment| {
            slots.get(filled)?.set(fragment.as_piece()?.stash());
            // If this wraps, some piece is too long to be one plain segment.
            (filled, total) = (filled + 1, total.wrapping_add(fragment.len() as u64));
            Some(())
        })?;
        slots
            .get(..filled)
            .filter(|_| total <= self.tag().max_size() as u64)
    }

    /// Loads an unloaded map in place, fragment by fragment, if that is all that the load needs.
    /// It takes what [`load_shortly`](Self::load_shortly) leaves, and caches that need maintenance.
    #[inline]
    pub(crate) fn load_in_place(&self, source: &mut impl Source, request: Request) -> Option<()> {
        let (inner, tag) = (self.inner(), self.tag());
        if !tag.bus().is_plain() || tag.must_keep_order() || inner.state.get() != State::Unloaded {
            return None;
        }
        let (guard_lines, mut room) = (request.guards_lines(tag), tag.max_size());
        let count = source.fragments().try_fold(0, |count, fragment| {
            room = room.checked_sub(fragment.len())?;
            if guard_lines && fragment.shares_a_line(tag.bus().cache_line()) {
                return None;
            }
            tag.platform().append(inner, fragment.as_piece()?, count)
        })?;
        inner.direction.set(request.direction);
        inner.commit_in_place(count);
        if !tag.is_coherent() && !request.coherent {
            inner.state.set(State::Cached);
        }
        Some(())
    }
}
