//! Typed memory that stays shared with a device.

use core::{marker::PhantomData, panic::Location};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::items::{self, item_accessors};
use crate::{
    base::{BusAddr, Direction, Error, Segment, SyncOps},
    event::Operation,
    map::Api,
    port::Caching,
    raw::{MemoryOptions, RawMemory},
    support::within,
    tag::Tag,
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
        let expected = "at most the tag's, or a cache line";
        Error::require(aligned, name, alignment, expected)?;
        // SAFETY: nothing else has seen the memory or its map, and no device has its address yet.
        unsafe {
            raw.load(.., Direction::Bidirectional)?;
            // Only a filter that changes its answer gets here. Syncs would then race, as they copy.
            if raw.map().is_bounced() {
                raw.free();
                return Err(Error::Inconsistent);
            }
            raw.map().sync(SyncOps::PRE)?;
        }
        let item = PhantomData;
        Ok(Self { raw, len, item })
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
        let (own, len) = (bytes.as_mut_ptr(), bytes.len());
        self.sync(SyncOps::POSTREAD, offset, len)?;
        // SAFETY: by the precondition the bytes are within the memory, which is initialised, and which
        // no reference such as `bytes` can overlap.
        self.access(|first| unsafe { items::copy::<true>(first.add(offset), own, len) })
    }

    /// # Safety
    ///
    /// As for `read_bytes`. No other thread uses them, or others in their cache lines unless the memory
    /// is coherent.
    #[inline]
    #[track_caller]
    pub(super) unsafe fn write_bytes(&self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        let (own, len) = (bytes.as_ptr().cast_mut(), bytes.len());
        if !self.is_coherent() {
            // Stale neighbours in the first and last line would be written back over the device's.
            self.sync(SyncOps::POSTREAD, offset, len)?;
        }
        // SAFETY: by the preconditions the bytes are within the memory, and this thread's to write. `own`
        // is only read, and no reference can overlap the memory.
        self.access(|first| unsafe { items::copy::<false>(first.add(offset), own, len) })?;
        self.sync(SyncOps::PRE, offset, len)
    }

    /// Gives `copy` the memory's first byte, as an observed call.
    #[track_caller]
    fn access(&self, copy: impl FnOnce(*mut u8)) -> Result<(), Error> {
        (self.raw.map()).observe(Operation::Access, Some(Location::caller()), |_| {
            copy(self.raw.pointer().as_ptr());
            Ok(())
        })
    }

    /// A sync of DMA memory changes nothing in the map, so threads may do it at the same time.
    #[track_caller]
    fn sync(&self, ops: SyncOps, offset: usize, len: usize) -> Result<(), Error> {
        let (request, site) = ((Api::Safe, ops), Location::caller());
        // SAFETY: the memory stays loaded, both ways and in place, so the sync only maintains the cache.
        unsafe { (self.raw.map()).sync_bytes(request, offset..offset + len, site) }
    }
}

impl<T> Drop for Memory<T> {
    fn drop(&mut self) {
        // SAFETY: we own the map, and the driver has promised to stop its device first.
        unsafe { self.raw.map().unload_at(None) };
    }
}
