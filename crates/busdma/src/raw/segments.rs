//! A map's storage for segments.

use alloc::boxed::Box;
use core::{cell::Cell, ptr};

use crate::{Error, Segment, support::heap::try_vec};

/// Room for one segment in the map itself, or for more on the heap.
///
/// Invariant: `start` points to `capacity` initialised segments, and `len <= capacity`. A heap
/// array is a leaked `Box` of that length, which is then more than 1.
pub(crate) struct SegmentList {
    start: Cell<*mut Segment>,
    capacity: Cell<u32>,
    len: Cell<u32>,
    single: Cell<Segment>,
}

impl SegmentList {
    /// A list with no room, until [`Self::settle`].
    pub(super) fn new() -> Self {
        Self {
            start: Cell::new(ptr::dangling_mut()),
            capacity: Cell::new(0),
            len: Cell::new(0),
            single: Cell::default(),
        }
    }

    /// # Safety
    ///
    /// The list is new, and never moves again.
    pub(super) unsafe fn settle(&self) {
        self.start.set(self.single.as_ptr());
        self.capacity.set(1);
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity.get() as usize
    }

    /// Growing discards the segments.
    pub(crate) fn ensure_capacity(&self, capacity: usize) -> Result<(), Error> {
        if capacity <= self.capacity() {
            return Ok(());
        }
        let bytes = capacity.saturating_mul(size_of::<Segment>());
        let count = u32::try_from(capacity).map_err(|_| Error::OutOfMemory { bytes })?;
        let mut array = try_vec(capacity)?;
        array.resize(capacity, Segment::default());
        let array = Box::into_raw(array.into_boxed_slice());
        self.free_array();
        self.start.set(array.cast());
        self.capacity.set(count);
        Ok(())
    }

    /// All the room, for a load to fill. It must not be kept across [`Self::ensure_capacity`].
    #[inline]
    pub(crate) fn slots(&self) -> &[Cell<Segment>] {
        // SAFETY: the invariant. A load has exclusive use of the map, so no other slice is in use.
        unsafe { core::slice::from_raw_parts(self.start.get().cast(), self.capacity()) }
    }

    /// Does nothing if there is no room.
    pub(crate) fn store(&self, index: usize, segment: Segment) {
        if let Some(slot) = self.slots().get(index) {
            slot.set(segment);
        }
    }

    /// Fills the first slot.
    #[inline]
    pub(crate) fn set_first(&self, segment: Segment) {
        // SAFETY: a map's list has room for one at least, and the load has exclusive use of it.
        unsafe { self.start.get().write(segment) };
    }

    /// `len` segments must have been stored.
    #[inline]
    pub(crate) fn set_len(&self, len: usize) {
        debug_assert!(len <= self.capacity());
        self.len.set(len as u32);
    }

    #[inline]
    pub(crate) fn as_slice(&self) -> &[Segment] {
        // SAFETY: the invariant. Only loads write, and their callers have finished with the slice.
        unsafe { core::slice::from_raw_parts(self.start.get(), self.len.get() as usize) }
    }

    fn free_array(&self) {
        if self.capacity() > 1 {
            let array = ptr::slice_from_raw_parts_mut(self.start.get(), self.capacity());
            // SAFETY: the invariant.
            drop(unsafe { Box::from_raw(array) });
        }
    }
}

impl Drop for SegmentList {
    fn drop(&mut self) {
        self.free_array();
    }
}
