//! What can be done with an unloaded map.

use core::panic::Location;

use super::{
    direction::{DirectionFor, ToDevice, sealed::Sealed},
    loading::Loading,
    transfer::{Map, Parts, Transfer},
};
use crate::{
    base::{Error, Rejected, Segment, SyncOps},
    map::{ALL, Api, RawMap},
    source::{Buffer, Source},
    support::OnDrop,
    tag::Tag,
};

impl Map {
    /// Creates a map, with all that its loads will need. It allocates, so it may sleep.
    ///
    /// # Errors
    ///
    /// As for [`RawMap::new`].
    #[doc(alias = "bus_dmamap_create")]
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
        let outcome = parts.load(None, Location::caller());
        parts.start(outcome, Location::caller())
    }

    /// Like [`load`](Self::load), but waits for bounce space if there is none now.
    ///
    /// The load takes its place in the queue here, not when the future is first polled.
    #[track_caller]
    pub fn load_or_wait<B: Buffer, D: DirectionFor<B>>(
        self,
        buffer: B,
        direction: D,
    ) -> Loading<B, D> {
        Loading::begin(Parts::new(self, buffer, direction), Location::caller())
    }

    /// Lends a borrowed buffer to the device for the length of `work`, which is given its segments. The
    /// load, the syncs and the unload are done around it.
    ///
    /// A borrowed buffer cannot be leaked. So a driver that programs its device here also promises that
    /// the device has stopped before `work` returns or unwinds.
    ///
    /// ```
    /// # let machine = busdma_sim::Machine::new("dma32".parse()?);
    /// let (mut map, mut sector) = (busdma::Map::new(machine.tag())?, [0; 512]);
    /// map.lend(&mut sector, busdma::FromDevice, |segments| machine.dma().scatter(segments, b"hello"))??;
    /// assert!(sector.starts_with(b"hello"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`RawMap::load`]. `work` has then not run.
    #[track_caller]
    pub fn lend<D: DirectionFor<&'static mut [u8]>, R>(
        &mut self,
        buffer: &mut [u8],
        _direction: D,
        work: impl FnOnce(&[Segment]) -> R,
    ) -> Result<R, Error> {
        // SAFETY: the bytes are borrowed for the whole call, and may be written.
        unsafe { self.lend_as::<D, R>(buffer, work) }
    }

    /// Like [`lend`](Self::lend), for a shared buffer, which the device only reads.
    ///
    /// # Errors
    ///
    /// As for `lend`.
    #[track_caller]
    pub fn lend_shared<R>(
        &mut self,
        buffer: &[u8],
        work: impl FnOnce(&[Segment]) -> R,
    ) -> Result<R, Error> {
        // SAFETY: the bytes are borrowed for the whole call, and are only read.
        unsafe { self.lend_as::<ToDevice, R>(buffer, work) }
    }

    /// # Safety
    ///
    /// The source's bytes last for the call. If the device may write them, they are the source's alone.
    #[track_caller]
    unsafe fn lend_as<D: DirectionFor<&'static mut [u8]>, R>(
        &mut self,
        mut source: impl Source,
        work: impl FnOnce(&[Segment]) -> R,
    ) -> Result<R, Error> {
        let (map, site) = (&self.0, Location::caller());
        // SAFETY: `&mut self` gives exclusive use, and the guard unloads before the bytes' borrow ends. By
        // then the driver has stopped its device, as it promised by programming it.
        unsafe {
            let sync = |ops| _ = map.sync_bytes((Api::Safe, ops), ALL, site);
            map.load_for((site, None), &mut source, D::DIRECTION, None)?;
            let _unload = OnDrop(|| map.unload_at(Some(site)));
            sync(<D as Sealed<_>>::BEFORE);
            let _take_back = OnDrop(|| sync(SyncOps::after(D::DIRECTION)));
            Ok(work(map.loaded_segments()))
        }
    }
}
