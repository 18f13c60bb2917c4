//! A loaded buffer, in the device's hands or in the CPU's.

use core::{
    fmt,
    mem::{ManuallyDrop, MaybeUninit},
    ops::{Deref, DerefMut},
    panic::Location,
};

use super::{Buffer, Map};
use crate::{
    DirectionFor, Error, Rejected, Segment,
    raw::{Handle, RawMap, State, SyncOps},
};

/// A map and a buffer. Dropping them leaks both, which is right whenever the device may be running.
pub(super) struct Parts<B, D> {
    map: ManuallyDrop<RawMap>,
    /// Always initialised. The wrapper keeps a move from claiming sole access to a `Box`'s bytes.
    buffer: MaybeUninit<B>,
    _direction: D,
}

impl<B, D> Parts<B, D> {
    #[inline]
    pub(super) fn new(map: Map, buffer: B, direction: D) -> Self {
        Self {
            map: ManuallyDrop::new(map.0),
            buffer: MaybeUninit::new(buffer),
            _direction: direction,
        }
    }

    #[inline]
    pub(super) fn map(&self) -> &RawMap {
        &self.map
    }

    /// Only while the device does not have the buffer.
    #[inline]
    pub(super) fn borrow(&mut self) -> (&RawMap, &mut B) {
        // SAFETY: always initialised.
        (&self.map, unsafe { self.buffer.assume_init_mut() })
    }

    /// The map must be unloaded.
    #[inline]
    pub(super) fn into_unloaded(self) -> (Map, B) {
        // SAFETY: always initialised.
        let buffer = unsafe { self.buffer.assume_init() };
        (Map(ManuallyDrop::into_inner(self.map)), buffer)
    }

    /// Only while the device does not have the buffer.
    #[inline(always)]
    pub(super) fn unload(self, location: Option<&'static Location<'static>>) -> (Map, B) {
        self.map.unload_from(location);
        self.into_unloaded()
    }
}

impl<B: Buffer, D: DirectionFor<B>> Parts<B, D> {
    /// Loads and syncs what no short path takes.
    #[inline(never)]
    pub(super) fn load_slowly(
        &mut self,
        location: &'static Location<'static>,
    ) -> Result<(), Error> {
        let (map, buffer) = self.borrow();
        map.load_now(buffer, D::DIRECTION.into(), location)?;
        map.sync_whole(SyncOps::before(D::DIRECTION), location);
        Ok(())
    }

    /// Turns the outcome of a load and its sync into a transfer.
    #[inline(always)]
    pub(super) fn start(
        self,
        outcome: Result<(), Error>,
    ) -> Result<Transfer<B, D>, Rejected<(Map, B)>> {
        match outcome {
            Ok(()) => Ok(Transfer(self)),
            Err(error) => Err(Rejected {
                error,
                value: self.into_unloaded(),
            }),
        }
    }
}

impl RawMap {
    /// For a loaded map, with operations that suit its direction.
    #[inline(always)]
    pub(super) fn sync_whole(&self, ops: SyncOps, location: &'static Location<'static>) {
        if !self.sync_shortly(ops, true) {
            self.handle().sync_whole_slowly(ops, location);
        }
    }

    #[cold]
    fn sync_whole_slowly(&self, ops: SyncOps, location: &'static Location<'static>) {
        let synced = self.sync_slowly(ops, 0..self.size(), true, location);
        debug_assert!(synced.is_ok());
    }
}

impl Handle<'_> {
    #[inline(never)]
    fn finish_slowly(self, ops: SyncOps, location: &'static Location<'static>) {
        self.sync_whole(ops, location);
        self.unload_from(Some(location));
    }
}

/// A buffer that the device has. The CPU cannot reach it until [`finish`](Self::finish).
///
/// Programming the device with the [`segments`](Self::segments) is the driver's one unsafe step. By
/// it the driver promises that the device keeps to the direction, and has stopped before `finish` or
/// [`pause`](Self::pause).
///
/// Dropping a transfer leaks its buffer and its map, because the device may still be running.
#[must_use = "dropping a transfer leaks its buffer; call `finish`"]
pub struct Transfer<B, D>(Parts<B, D>);

impl<B: Buffer, D: DirectionFor<B>> Transfer<B, D> {
    /// Where the device finds the buffer.
    #[inline]
    pub fn segments(&self) -> &[Segment] {
        self.0.map.inner().segments.as_slice()
    }

    /// Takes the buffer back: does the POST syncs, and unloads the map.
    #[doc(alias = "bus_dmamap_unload")]
    #[inline]
    #[track_caller]
    pub fn finish(self) -> (Map, B) {
        let location = Location::caller();
        let (map, ops) = (self.0.map(), SyncOps::after(D::DIRECTION));
        if map.inner().state.get() == State::InPlace {
            map.sync_whole(ops, location);
            map.inner().state.set(State::Unloaded);
        } else {
            map.handle().finish_slowly(ops, location);
        }
        self.0.into_unloaded()
    }

    /// Takes the buffer back but leaves it loaded, so that its segments serve for many transfers.
    #[track_caller]
    pub fn pause(self) -> Mapped<B, D> {
        (self.0.map).sync_whole(SyncOps::after(D::DIRECTION), Location::caller());
        Mapped(ManuallyDrop::new(self.0))
    }
}

impl<B, D> fmt::Debug for Transfer<B, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transfer")
            .field(&self.0.map.segments())
            .finish()
    }
}

/// A buffer that is loaded, and that the CPU has between two transfers.
///
/// It dereferences to the buffer's contents. Dropping it unloads the map.
pub struct Mapped<B, D>(ManuallyDrop<Parts<B, D>>);

impl<B: Buffer, D: DirectionFor<B>> Mapped<B, D> {
    /// Hands the buffer to the device again, at the same segments.
    #[track_caller]
    pub fn resume(self) -> Transfer<B, D> {
        let mut parts = self.into_parts();
        let (map, buffer) = parts.borrow();
        // The CPU's accesses may have ended the rights of the pointers that the load was given.
        buffer.fragments().for_each(|it| _ = it.exposed());
        map.sync_whole(SyncOps::before(D::DIRECTION), Location::caller());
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

impl<B: Deref, D> Deref for Mapped<B, D> {
    type Target = B::Target;

    fn deref(&self) -> &B::Target {
        // SAFETY: always initialised.
        unsafe { self.0.buffer.assume_init_ref() }
    }
}

impl<B: DerefMut, D> DerefMut for Mapped<B, D> {
    fn deref_mut(&mut self) -> &mut B::Target {
        self.0.borrow().1
    }
}

impl<B, D> Drop for Mapped<B, D> {
    fn drop(&mut self) {
        // SAFETY: the parts are not used again.
        unsafe { ManuallyDrop::take(&mut self.0) }.unload(None);
    }
}

impl<B, D> fmt::Debug for Mapped<B, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mapped")
            .field(&self.0.map.segments())
            .finish()
    }
}
