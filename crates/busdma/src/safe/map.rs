//! An unloaded map.

use core::panic::Location;

use super::{DirectionFor, Loading, Transfer, transfer::Parts};
use crate::{Buffer, Error, Rejected, Tag, engine::Terms, map::RawMap};

/// The resources for one transfer at a time. A load takes the map, and the end of the transfer
/// gives it back.
#[doc(alias = "bus_dmamap_t")]
#[derive(Debug)]
pub struct Map(pub(super) RawMap);

impl Map {
    /// Creates a map, with all that its loads will need. It allocates, so it may sleep.
    ///
    /// # Errors
    ///
    /// As for [`RawMap::new`].
    #[doc(alias = "bus_dmamap_create")]
    #[inline]
    #[track_caller]
    pub fn new(tag: &Tag) -> Result<Self, Error> {
        RawMap::new(tag).map(Self)
    }

    /// The tag that the map was created from.
    pub fn tag(&self) -> &Tag {
        self.0.tag()
    }

    /// Hands `buffer` to the device, now or not at all: loads it, and does the PRE syncs.
    ///
    /// # Errors
    ///
    /// As for [`RawMap::load`], with the map and the buffer.
    #[doc(alias("bus_dmamap_load", "BUS_DMA_NOWAIT"))]
    #[inline(always)]
    #[track_caller]
    pub fn load<B: Buffer, D: DirectionFor<B>>(
        self,
        buffer: B,
        direction: D,
    ) -> Result<Transfer<B, D>, Rejected<(Map, B)>> {
        let mut parts = Parts::new(self, buffer, direction);
        let outcome = parts.load(Terms::SYNC, Location::caller());
        parts.start(outcome)
    }

    /// Like [`load`](Self::load), but waits for bounce space if there is none now.
    ///
    /// The load takes its place in the queue here, not when the future is first polled.
    #[inline]
    #[track_caller]
    pub fn load_or_wait<B: Buffer, D: DirectionFor<B>>(
        self,
        buffer: B,
        direction: D,
    ) -> Loading<B, D> {
        Loading::begin(Parts::new(self, buffer, direction), Location::caller())
    }
}
