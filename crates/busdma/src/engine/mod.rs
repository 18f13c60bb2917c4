//! The one engine behind every load: fragments, to physical runs, to segments and copy records.
//!
//! A load is planned in one pass, with no resources: bounced bytes get offsets in a block that does not
//! exist yet. Then it gets its block, at once or after a wait, and its segments are moved there.
//!
//! | File | Step |
//! |---|---|
//! | `direct` | A way in for the C library, beside [`Engine`] |
//! | `feed` | A source's fragments, without its type |
//! | `lone`, `list`, `scan` | The plan for everyday loads, from the simplest on. Each leaves the rest to the next |
//! | `bare` | The same for bare pages |
//! | `keeper` | Their segments in place |
//! | `pass` | Which bytes stay, and which are bounced, under any limits |
//! | `layout` | Where in the block the bounced ones go |
//! | `translated` | Laying out and mapping behind an IOMMU |
//! | `load` | Choosing a plan, getting its block, and moving in |
//! | `sync` | The order of `copy`, `cache` maintenance and barriers |

mod bare;
mod cache;
mod copy;
mod decision;
pub(crate) mod direct;
mod feed;
mod keeper;
mod layout;
mod list;
mod load;
mod lone;
mod mapping;
mod narrate;
mod packer;
mod pass;
mod plain;
mod room;
mod rules;
mod scan;
mod staging;
mod sync;
mod translated;

use core::ops::Range;

pub use decision::{Cause, Decision};
pub(crate) use feed::{Feed, ListRoom, Piece, Walk};
pub(crate) use mapping::Mapping;
pub(crate) use narrate::Listener;
pub(crate) use room::Room;
pub(crate) use rules::{Backend, Rules};
pub(crate) use sync::Handover;
pub(crate) use translated::{Translation, Translator};

use crate::{Direction, port::Platform};

/// Every byte of a load.
pub(crate) const ALL: Range<usize> = 0..usize::MAX;

bitflags::bitflags! {
    /// The terms of one load.
    #[derive(Clone, Copy, Default)]
    pub(crate) struct Terms: u16 {
        const DEVICE_WRITES = 1;
        const DEVICE_READS = 1 << 1;
        /// The source needs no cache maintenance on any bus.
        const COHERENT = 1 << 2;
        /// The source shares no cache line with other data.
        const OWN_LINES = 1 << 3;
        /// The load ends with the PRE syncs of the safe API.
        const SYNC = 1 << 4;
        /// Those copy nothing in.
        const FILL = 1 << 5;
        /// Strict order puts the load behind others, even if it needs no space.
        const BEHIND = 1 << 6;
        /// It could wait if its tag had a lock function.
        const LACKS_LOCK = 1 << 7;
        /// Placed so that one shift turns C's flags into terms.
        const MAY_WAIT = 1 << 10;
    }

    /// What a load has come to, and so what its syncs and its unload must do. It is empty if the load
    /// has failed, and the mapping then has the error.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Holds: u8 {
        const SEGMENTS = 1;
        const BOUNCE_SPACE = 1 << 1;
        const CACHE_LINES = 1 << 2;
        const IOMMU_ENTRIES = 1 << 3;
        /// The load is one segment, with no IOMMU; and if it is bounced, one record in a block of one
        /// extent. It only ever comes with bounce space or cache lines.
        const LONE = 1 << 4;
        /// Nothing but a plan, with which the map must now join the queue.
        const PLAN = 1 << 5;
    }
}

impl Terms {
    #[inline(always)]
    pub(crate) const fn of(direction: Direction) -> Self {
        match direction {
            Direction::ToDevice => Self::DEVICE_READS,
            Direction::FromDevice => Self::DEVICE_WRITES,
            Direction::Bidirectional => Self::DEVICE_READS.union(Self::DEVICE_WRITES),
        }
    }

    #[inline(always)]
    pub(crate) fn direction(self) -> Direction {
        match (
            self.contains(Self::DEVICE_READS),
            self.contains(Self::DEVICE_WRITES),
        ) {
            (_, false) => Direction::ToDevice,
            (false, true) => Direction::FromDevice,
            (true, true) => Direction::Bidirectional,
        }
    }
}

/// A platform, with the engine compiled for it. A call costs one indirect jump, and what the engine asks
/// of the platform costs none.
///
/// # Safety
///
/// A mapping is only given to its own bus's engine. For a load it holds nothing, and otherwise `holds`
/// is what its load came to. The source's bytes stay allocated until the unload, and each call may read
/// them; one that takes them back from the device may write them too.
pub(crate) trait Engine: Platform {
    unsafe fn load_one(&self, mapping: &mut Mapping, piece: Piece, terms: Terms) -> Holds;

    /// The same, on terms that have [`SYNC`](Terms::SYNC). `load_one`'s do not.
    unsafe fn load_and_sync_one(&self, mapping: &mut Mapping, piece: Piece, terms: Terms) -> Holds;

    unsafe fn load_list(&self, mapping: &mut Mapping, pieces: &[Piece], terms: Terms) -> Holds;

    unsafe fn load_any(&self, mapping: &mut Mapping, feed: &mut Feed<'_>, terms: Terms) -> Holds;

    /// Completes a load that has waited, and whose turn has come. `sync` has the terms to add.
    unsafe fn resume(&self, mapping: &mut Mapping, feed: &mut Feed<'_>, sync: Terms) -> Holds;

    /// Does the PRE syncs.
    unsafe fn hand_over(&self, mapping: &Mapping, holds: Holds, how: Handover, bytes: Range<usize>);

    /// Does a POSTREAD.
    unsafe fn take_back(&self, mapping: &Mapping, holds: Holds, bytes: Range<usize>);

    /// Does a POSTREAD of the first `len` bytes, and ends the mapping.
    unsafe fn finish(&self, mapping: &mut Mapping, holds: Holds, len: usize);
}

impl dyn Engine + '_ {
    /// # Safety
    ///
    /// See the trait. The terms are not [`BEHIND`](Terms::BEHIND).
    #[inline(always)]
    pub(crate) unsafe fn load(&self, mapping: &mut Mapping, feed: Feed<'_>, terms: Terms) -> Holds {
        // SAFETY: the caller's promise.
        unsafe {
            match feed {
                Feed::One(piece) if terms.contains(Terms::SYNC) => {
                    self.load_and_sync_one(mapping, piece, terms)
                }
                Feed::One(piece) => self.load_one(mapping, piece, terms),
                Feed::List(pieces) => self.load_list(mapping, pieces, terms),
                Feed::Any(source) => self.load_any(mapping, &mut Feed::Any(source), terms),
            }
        }
    }
}

impl<P: Platform> Engine for P {
    #[inline(never)]
    unsafe fn load_one(&self, mapping: &mut Mapping, piece: Piece, terms: Terms) -> Holds {
        lone::load::<false>(self, mapping, piece, terms)
    }

    #[inline(never)]
    unsafe fn load_and_sync_one(&self, mapping: &mut Mapping, piece: Piece, terms: Terms) -> Holds {
        lone::load::<true>(self, mapping, piece, terms)
    }

    unsafe fn load_list(&self, mapping: &mut Mapping, pieces: &[Piece], terms: Terms) -> Holds {
        // SAFETY: the caller's promise.
        unsafe {
            match *pieces {
                [piece] if terms.contains(Terms::SYNC) => {
                    self.load_and_sync_one(mapping, piece, terms)
                }
                [piece] => self.load_one(mapping, piece, terms),
                _ => list::load(self, mapping, pieces, terms),
            }
        }
    }

    unsafe fn load_any(&self, mapping: &mut Mapping, feed: &mut Feed<'_>, terms: Terms) -> Holds {
        keeper::load_any(self, mapping, feed, terms)
    }

    unsafe fn resume(&self, mapping: &mut Mapping, feed: &mut Feed<'_>, sync: Terms) -> Holds {
        match mapping.staging() {
            Some(staging)
                if staging.deferred.get().is_none()
                    && staging.move_in(mapping.rules()).is_some() =>
            {
                lone::resume(self, mapping, staging, sync)
            }
            Some(staging) => load::resume(self, mapping, feed, staging, sync),
            None => Holds::empty(),
        }
    }

    unsafe fn hand_over(
        &self,
        mapping: &Mapping,
        holds: Holds,
        how: Handover,
        bytes: Range<usize>,
    ) {
        sync::hand_over(self, mapping, holds, how, bytes);
    }

    unsafe fn take_back(&self, mapping: &Mapping, holds: Holds, bytes: Range<usize>) {
        sync::take_back(self, mapping, holds, bytes);
    }

    unsafe fn finish(&self, mapping: &mut Mapping, holds: Holds, len: usize) {
        sync::finish(self, mapping, holds, len);
    }
}
