//! Typed memory that stays shared with a device.

use core::{
    marker::PhantomData,
    ops::Range,
    panic::Location,
    ptr::{self, NonNull},
    slice,
};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{
    BusAddr, Direction, Error, Segment, Tag,
    observe::Operation,
    port::Caching,
    raw::{MemoryOptions, RawMemory, SyncOps},
    support::within,
};

/// An array of `T` that the CPU and a device both use, such as a descriptor ring.
///
/// It is contiguous, starts as zeros, and stays loaded. Items are copied in and out, with the syncs,
/// because a reference would promise that the device leaves them alone. An item that the device is
/// writing may be read half old and half new: read it again once its flag says that it is complete.
///
/// Dropping it frees the memory, so stop the device first. That is part of the promise that a driver
/// makes when it gives the device the [`address`](Self::address).
#[doc(alias = "bus_dmamem_alloc")]
#[derive(Debug)]
pub struct Memory<T> {
    raw: RawMemory,
    len: usize,
    item: PhantomData<fn(T) -> T>,
}

impl<T: FromBytes + IntoBytes + Immutable> Memory<T> {
    /// Allocates `len` items of coherent memory. It may sleep.
    ///
    /// # Errors
    ///
    /// As for [`RawMemory::new`].
    #[track_caller]
    pub fn new(tag: &Tag, len: usize) -> Result<Self, Error> {
        Self::with_options(tag, len, MemoryOptions::new().caching(Caching::Coherent))
    }

    /// Allocates `len` items. The size and the zeroing in `options` are ignored.
    ///
    /// In memory that is not [coherent](Self::is_coherent), the CPU must not write an item while the
    /// device writes another in the same cache line.
    ///
    /// # Errors
    ///
    /// As for [`RawMemory::new`], and [`Error::InvalidArgument`] if `T` is more aligned than the tag
    /// and a cache line are.
    #[track_caller]
    pub fn with_options(tag: &Tag, len: usize, options: MemoryOptions) -> Result<Self, Error> {
        let size = len.saturating_mul(size_of::<T>());
        let raw = RawMemory::new(tag, options.size(size).zeroed())?;
        let (name, alignment) = ("the item's alignment", align_of::<T>() as u64);
        let promised = tag.alignment().max(tag.bus().cache_line() as u64);
        let aligned = alignment <= promised && raw.pointer().cast::<T>().is_aligned();
        Error::require(
            aligned,
            name,
            alignment,
            "at most the tag's, or a cache line",
        )?;
        // SAFETY: the memory and its map are ours alone.
        unsafe {
            raw.load(.., Direction::Bidirectional)?;
            // Only a filter that changes its answer gets here. Syncs would then race, as they copy.
            if raw.map().bounces().next().is_some() {
                raw.free();
                return Err(Error::Inconsistent);
            }
            raw.map().sync(SyncOps::PRE)?;
        }
        Ok(Self {
            raw,
            len,
            item: PhantomData,
        })
    }

    /// The number of items.
    #[expect(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Where the device finds the first item. The others follow it.
    pub fn address(&self) -> BusAddr {
        self.segments()[0].addr
    }

    /// The memory, cut where the tag's limits say.
    pub fn segments(&self) -> &[Segment] {
        self.raw.map().segments()
    }

    /// Whether each side sees the other's writes with no cache maintenance.
    pub fn is_coherent(&self) -> bool {
        self.raw.is_coherent()
    }

    /// What the device has left in an item.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`].
    #[track_caller]
    pub fn read(&self, index: usize) -> Result<T, Error> {
        let mut item = T::new_zeroed();
        self.read_slice(index, slice::from_mut(&mut item))?;
        Ok(item)
    }

    /// Reads the items from `start` on.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`].
    #[track_caller]
    pub fn read_slice(&self, start: usize, items: &mut [T]) -> Result<(), Error> {
        let range = self.checked(start, items.len())?;
        self.sync(SyncOps::POSTREAD, &range, Location::caller())?;
        self.access(Location::caller(), |first| {
            for (index, item) in range.zip(items) {
                // SAFETY: in bounds and aligned, and any bytes are a valid `T`.
                *item = unsafe { first.add(index).read_volatile() };
            }
        })
    }

    /// Shows the device a new item. It sees the writes of successive calls in order.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`].
    #[track_caller]
    pub fn write(&mut self, index: usize, item: T) -> Result<(), Error> {
        self.write_slice(index, slice::from_ref(&item))
    }

    /// Writes the items from `start` on.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`].
    #[track_caller]
    pub fn write_slice(&mut self, start: usize, items: &[T]) -> Result<(), Error> {
        // SAFETY: `&mut self` keeps out every other access.
        unsafe { self.write_shared(start, items) }
    }

    /// # Safety
    ///
    /// No other thread uses these items, or others in their cache lines unless the memory is coherent.
    #[track_caller]
    pub(super) unsafe fn write_shared(&self, start: usize, items: &[T]) -> Result<(), Error> {
        let range = self.checked(start, items.len())?;
        if !self.is_coherent() {
            // Stale neighbours in the first and last line would be written back over the device's.
            self.sync(SyncOps::POSTREAD, &range, Location::caller())?;
        }
        self.access(Location::caller(), |first| {
            for (index, item) in range.clone().zip(items) {
                // SAFETY: in bounds and aligned. The item is plain bytes, so it may be duplicated.
                unsafe { first.add(index).write_volatile(ptr::read(item)) };
            }
        })?;
        self.sync(SyncOps::PRE, &range, Location::caller())
    }

    #[inline]
    fn access(
        &self,
        location: &'static Location<'static>,
        copy: impl FnOnce(NonNull<T>),
    ) -> Result<(), Error> {
        (self.raw.map()).observe(Operation::Access, Some(location), |_| {
            copy(self.raw.pointer().cast());
            Ok(())
        })
    }

    fn checked(&self, start: usize, count: usize) -> Result<Range<usize>, Error> {
        within(start..start.saturating_add(count), self.len)
    }

    /// A sync of DMA memory changes nothing in the map, so threads may do it at the same time.
    #[inline]
    fn sync(
        &self,
        ops: SyncOps,
        items: &Range<usize>,
        location: &'static Location<'static>,
    ) -> Result<(), Error> {
        let map = self.raw.map();
        if self.is_coherent() && map.tag().bus().observer().is_none() {
            map.tag().platform().barrier();
            return Ok(());
        }
        let bytes = items.start * size_of::<T>()..items.end * size_of::<T>();
        map.sync_slowly(ops, bytes, true, location)
    }
}

impl<T> Drop for Memory<T> {
    fn drop(&mut self) {
        self.raw.map().unload_from(None);
    }
}
