//! A loaded buffer, in the device's hands or in the CPU's.

use core::{
    mem::{ManuallyDrop, MaybeUninit},
    ops::{Deref, DerefMut},
    panic::Location,
};

use super::direction::{DirectionFor, sealed::Sealed};
use crate::{
    base::{Error, Rejected, Segment, SyncOps},
    event::Site,
    map::{Api, RawMap, Wait},
    source::Buffer,
    support::impl_debug,
};

/// The resources for one transfer at a time. A load takes the map, and the end of the transfer
/// gives it back.
#[doc(alias = "bus_dmamap_t")]
#[derive(Debug)]
pub struct Map(pub(super) RawMap);

/// A map and a buffer. Dropping them leaks both, which is right whenever the device may be running.
pub(super) struct Parts<B, D> {
    pub(super) map: ManuallyDrop<RawMap>,
    /// Always initialised. The wrapper keeps a move from claiming sole access to a `Box`'s bytes.
    buffer: MaybeUninit<B>,
    _direction: D,
}

impl<B, D> Parts<B, D> {
    pub(super) fn new(map: Map, buffer: B, direction: D) -> Self {
        Self {
            map: ManuallyDrop::new(map.0),
            buffer: MaybeUninit::new(buffer),
            _direction: direction,
        }
    }

    /// Only while the device does not have the buffer.
    fn buffer(&mut self) -> &mut B {
        // SAFETY: it is always initialised.
        unsafe { self.buffer.assume_init_mut() }
    }

    /// The map must be unloaded.
    fn into_unloaded(self) -> (Map, B) {
        // SAFETY: the parts' buffer is always initialised.
        let buffer = unsafe { self.buffer.assume_init() };
        (Map(ManuallyDrop::into_inner(self.map)), buffer)
    }

    /// Only while the device does not have the buffer.
    #[inline(always)]
    pub(super) fn unload(self, site: Option<Site>) -> (Map, B) {
        // SAFETY: the parts own the map, and no device is using it.
        unsafe { self.map.unload_at(site) };
        self.into_unloaded()
    }
}

impl<B: Buffer, D: DirectionFor<B>> Parts<B, D> {
    /// The map is then loaded or deferred.
    #[inline(always)]
    pub(super) fn load(&mut self, wait: Wait, site: Site) -> Result<(), Error> {
        let (map, buffer) = (&self.map, &mut self.buffer);
        // SAFETY: the parts own the map, and the buffer is initialised. A buffer's bytes stay put, and
        // may be written if the direction says so. The parts keep it out of everybody's reach until the
        // unload, except between a POST sync and the next PRE.
        unsafe { map.load_for((site, wait), buffer.assume_init_mut(), D::DIRECTION, None) }
    }

    /// Turns the outcome of a load into a transfer, with the PRE syncs.
    #[inline(always)]
    pub(super) fn start(
        mut self,
        outcome: Result<(), Error>,
        site: Site,
    ) -> Result<Transfer<B, D>, Rejected<(Map, B)>> {
        if let Err(error) = outcome {
            let value = self.into_unloaded();
            return Err(Rejected { error, value });
        }
        self.sync(<D as Sealed<B>>::BEFORE, usize::MAX, site);
        Ok(Transfer(self))
    }

    /// The PRE syncs, for a loaded map whose buffer the CPU has had.
    #[inline(always)]
    fn hand_over(&mut self, site: Site) {
        // The CPU's accesses may have ended the rights of the pointers that the load was given. Making the
        // fragments again exposes new ones.
        self.buffer().fragments().for_each(drop);
        self.sync(<D as Sealed<B>>::BEFORE, usize::MAX, site);
    }

    /// The POST syncs of the first `len` bytes, for a loaded map whose device has finished.
    #[inline(always)]
    fn take_back(&mut self, len: usize, site: Site) {
        self.sync(SyncOps::after(D::DIRECTION), len, site);
    }

    #[inline(always)]
    fn sync(&mut self, ops: SyncOps, len: usize, site: Site) {
        // SAFETY: the parts own the map and the buffer, so no other thread has either.
        let _ = unsafe { (self.map).sync_bytes((Api::Safe, ops), 0..len, site) };
    }
}

/// A buffer that the device has. The CPU cannot reach it until [`finish`](Self::finish).
///
/// Programming the device with the [`segments`](Self::segments) is the driver's one unsafe step. By
/// it the driver promises that the device keeps to the direction, and has stopped before `finish`,
/// [`pause`](Self::pause) or [`lend_first`](Self::lend_first).
///
/// Dropping a transfer leaks its buffer and its map, because the device may still be running.
#[must_use = "dropping a transfer leaks its buffer; call `finish`"]
pub struct Transfer<B, D>(Parts<B, D>);

impl<B, D> Transfer<B, D> {
    /// Where the device finds the buffer.
    pub fn segments(&self) -> &[Segment] {
        self.0.map.loaded_segments()
    }
}

impl<B: Buffer, D: DirectionFor<B>> Transfer<B, D> {
    /// Takes the buffer back: does the POST syncs, and unloads the map.
    #[doc(alias = "bus_dmamap_unload")]
    #[track_caller]
    pub fn finish(self) -> (Map, B) {
        self.finish_first(usize::MAX)
    }

    /// Like [`finish`](Self::finish), when the device says that it has written only the first `len` bytes.
    /// Only those are copied out of bounce space.
    ///
    /// `len` need not be trusted. One that is too large counts as the whole buffer, and after one that is
    /// too small the rest of the buffer has its old bytes, or the device's.
    #[inline(always)]
    #[track_caller]
    pub fn finish_first(mut self, len: usize) -> (Map, B) {
        self.0.take_back(len, Location::caller());
        self.0.unload(Some(Location::caller()))
    }

    /// Takes the buffer back but leaves it loaded, so that its segments serve for many transfers.
    #[track_caller]
    pub fn pause(self) -> Mapped<B, D> {
        self.pause_first(usize::MAX)
    }

    /// Like [`pause`](Self::pause), for the first `len` bytes, as [`finish_first`](Self::finish_first) is.
    #[track_caller]
    pub fn pause_first(mut self, len: usize) -> Mapped<B, D> {
        self.0.take_back(len, Location::caller());
        Mapped(ManuallyDrop::new(self.0))
    }

    /// [`pause_first`](Self::pause_first) and [`resume`](Mapped::resume), for a transfer that stays where it is
    /// kept. In between, `work` has the buffer's contents. If it panics, the device gets them back all the same.
    #[track_caller]
    pub fn lend_first<R>(&mut self, len: usize, work: impl FnOnce(&mut B::Target) -> R) -> R
    where
        B: DerefMut,
    {
        struct Loan<'a, B: Buffer, D: DirectionFor<B>>(&'a mut Parts<B, D>, Site);
        impl<B: Buffer, D: DirectionFor<B>> Drop for Loan<'_, B, D> {
            #[inline(always)]
            fn drop(&mut self) {
                self.0.hand_over(self.1);
            }
        }
        self.0.take_back(len, Location::caller());
        let loan = Loan(&mut self.0, Location::caller());
        work(loan.0.buffer())
    }
}

impl_debug!(Transfer<B, D>: segments());

/// A buffer that is loaded, and that the CPU has between two transfers.
///
/// It dereferences to the buffer's contents. Dropping it unloads the map.
pub struct Mapped<B, D>(ManuallyDrop<Parts<B, D>>);

impl<B, D> Mapped<B, D> {
    /// Where the device will find the buffer.
    pub fn segments(&self) -> &[Segment] {
        self.0.map.loaded_segments()
    }
}

impl<B: Buffer, D: DirectionFor<B>> Mapped<B, D> {
    /// Hands the buffer to the device again, at the same segments. In the direction [`Fill`](crate::Fill)
    /// that copies nothing.
    #[track_caller]
    pub fn resume(self) -> Transfer<B, D> {
        let mut parts = self.into_parts();
        parts.hand_over(Location::caller());
        Transfer(parts)
    }

    /// Unloads the map.
    #[track_caller]
    pub fn unload(self) -> (Map, B) {
        self.into_parts().unload(Some(Location::caller()))
    }

    fn into_parts(self) -> Parts<B, D> {
        // SAFETY: `self` is forgotten, so the parts are taken once.
        unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).0) }
    }
}

impl<A: Deref, B: Deref, D> Mapped<(A, B), D> {
    /// The contents of both buffers.
    pub fn pair(&self) -> (&A::Target, &B::Target) {
        // SAFETY: the parts' buffer is always initialised.
        let (first, second) = unsafe { self.0.buffer.assume_init_ref() };
        (first, second)
    }
}

impl<A: DerefMut, B: DerefMut, D> Mapped<(A, B), D> {
    /// The contents of both buffers, to change.
    pub fn pair_mut(&mut self) -> (&mut A::Target, &mut B::Target) {
        let (first, second) = self.0.buffer();
        (first, second)
    }
}

impl<B: Deref, D> Deref for Mapped<B, D> {
    type Target = B::Target;

    fn deref(&self) -> &B::Target {
        // SAFETY: the parts' buffer is always initialised.
        unsafe { self.0.buffer.assume_init_ref() }
    }
}

impl<B: DerefMut, D> DerefMut for Mapped<B, D> {
    fn deref_mut(&mut self) -> &mut B::Target {
        self.0.buffer()
    }
}

impl<B, D> Drop for Mapped<B, D> {
    fn drop(&mut self) {
        // SAFETY: the parts are not used again.
        unsafe { ManuallyDrop::take(&mut self.0) }.unload(None);
    }
}

impl_debug!(Mapped<B, D>: segments());
