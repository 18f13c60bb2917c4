//! Typed memory that stays shared with a device.

use core::{marker::PhantomData, ops::Range, panic::Location};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::items::{self, Shared, item_accessors};
use crate::{
    BusAddr, Direction, Error, Segment, Tag,
    map::Sync,
    observe::Operation,
    port::Caching,
    raw::{MemoryOptions, RawMemory, SyncOps},
    support::within,
};

/// An array of `T` that the CPU and a device both use, such as a descriptor ring.
///
/// It is contiguous, starts as zeros, and stays loaded. Items are copied in and out, with the syncs,
/// because a reference would promise that the device leaves them alone.
///
/// A field of up to a word, at a multiple of its size from the start of the memory, is read and written
/// whole. A larger item may be seen half old and half new, so hand it over with
/// [`publish`](Self::publish), and take it back with [`read_if`](Self::read_if).
///
/// Dropping it frees the memory, so stop the device first. That is part of the promise that a driver
/// makes when it gives the device the [`address`](Self::address).
///
/// ```
/// # let machine = busdma_sim::Machine::new("noncoherent".parse()?);
/// # let tag = machine.tag();
/// const OWNED: u32 = 1 << 31;
/// let mut ring = busdma::Memory::<[u32; 4]>::new(tag, 64)?;
/// ring.publish(0, [OWNED, 1500, 0x8000, 0], |it| &it[0])?;
/// assert_eq!(ring.read_if(0, |it| &it[0], |flags| flags & OWNED == 0)?, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
        let raw = RawMemory::new(tag, options.size(size).zeroed().self_ordered())?;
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

    item_accessors!();

    #[inline]
    fn locate(&self, start: usize, count: usize) -> Result<(&Self, usize), Error> {
        within(start..start.saturating_add(count), self.len)?;
        Ok((self, start * size_of::<T>()))
    }

    /// # Safety
    ///
    /// The bytes from `offset` on are within the memory.
    #[inline]
    #[track_caller]
    pub(super) unsafe fn read_bytes(&self, offset: usize, bytes: &mut [u8]) -> Result<(), Error> {
        let range = offset..offset + bytes.len();
        self.sync(SyncOps::POSTREAD, &range, Location::caller())?;
        // SAFETY: in bounds, and the memory is initialised.
        self.access(Location::caller(), |first| unsafe {
            items::copy(
                first.add(offset),
                bytes.as_mut_ptr(),
                bytes.len(),
                Shared::Source,
            );
        })
    }

    /// # Safety
    ///
    /// As for `read_bytes`. No other thread uses them, or others in their cache lines unless the memory
    /// is coherent.
    #[inline]
    #[track_caller]
    pub(super) unsafe fn write_bytes(&self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        let range = offset..offset + bytes.len();
        if !self.is_coherent() {
            // Stale neighbours in the first and last line would be written back over the device's.
            self.sync(SyncOps::POSTREAD, &range, Location::caller())?;
        }
        // SAFETY: the caller's promise.
        self.access(Location::caller(), |first| unsafe {
            items::copy(
                bytes.as_ptr(),
                first.add(offset),
                bytes.len(),
                Shared::Target,
            );
        })?;
        self.sync(SyncOps::PRE, &range, Location::caller())
    }

    #[inline]
    fn access(
        &self,
        location: &'static Location<'static>,
        copy: impl FnOnce(*mut u8),
    ) -> Result<(), Error> {
        (self.raw.map()).observe(Operation::Access, Some(location), |_| {
            copy(self.raw.pointer().as_ptr());
            Ok(())
        })
    }

    /// A sync of DMA memory changes nothing in the map, so threads may do it at the same time.
    #[inline]
    fn sync(
        &self,
        ops: SyncOps,
        bytes: &Range<usize>,
        location: &'static Location<'static>,
    ) -> Result<(), Error> {
        let map = self.raw.map();
        let (bytes, safe, fill) = (bytes.clone(), true, false);
        // SAFETY: the memory stays loaded, both ways and in place, so the sync only maintains the cache.
        unsafe {
            map.sync_as(Sync {
                ops,
                bytes,
                safe,
                fill,
                site: location,
            })
        }
    }
}

impl<T> Drop for Memory<T> {
    fn drop(&mut self) {
        self.raw.unload_quietly();
    }
}
