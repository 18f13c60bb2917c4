//! Many buffers that never bounce.

use core::ptr::NonNull;

use triomphe::Arc;

use super::{
    buffer::dma_bytes,
    slabs::{Slab, Slabs, Slot},
};
use crate::{
    base::Error,
    raw::{MemoryOptions, RawMemory},
    support::{at_most, impl_debug, try_arc},
    tag::Tag,
};

/// A fixed number of buffers of one size, which meet a tag's limits and so never bounce under it.
///
/// Taking a [`Packet`] and dropping it take constant time, and do not allocate or lock, so both may run
/// in an interrupt handler. A clone is another handle to the same pool. The memory is freed with the last
/// handle or packet, and that drop needs a thread.
///
/// Small packets share pages with each other, so an IOMMU does not keep a device to the one that is loaded.
///
/// ```
/// # let machine = busdma_sim::Machine::new("dma32".parse()?);
/// # let tag = machine.tag();
/// let pool = busdma::PacketPool::new(tag, 2048, 64)?;
/// let mut packet = pool.take().ok_or("all are in use")?;
/// packet.truncate(5);
/// packet.copy_from_slice(b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias = "m_getcl", alias = "page_pool")]
#[derive(Clone)]
pub struct PacketPool(Arc<Slabs<RawMemory>>);

impl_debug!(PacketPool);

impl Slab for RawMemory {
    fn stride(slot_size: usize, granule: usize) -> Option<usize> {
        slot_size.checked_next_multiple_of(granule)
    }

    /// Only one packet is loaded at a time, so the slab may be more than the tag lets a load have.
    fn allocate(tag: &Tag, size: usize, slot_size: usize) -> Result<Self, Error> {
        let mut options = MemoryOptions::new().size(slot_size).zeroed();
        options.at_least = size;
        Self::new(tag, options)
    }
}

impl PacketPool {
    /// Allocates `count` packets of `size` zero bytes. It may sleep.
    ///
    /// # Errors
    ///
    /// As for [`RawMemory::new`], for one packet.
    #[track_caller]
    pub fn new(tag: &Tag, size: usize, count: usize) -> Result<Self, Error> {
        Error::require(size != 0, "a packet's size", 0, "at least 1")?;
        // Packets that share a slab lie within one boundary.
        let room = at_most(usize::MAX - 1, tag.limits().boundary_mask) + 1;
        try_arc(Slabs::new(tag, size, room, count)?).map(Self)
    }

    /// Takes a packet of the full size, if one is free. It holds what its last user left in it.
    #[inline]
    pub fn take(&self) -> Option<Packet> {
        let (_slot, len) = (Slot::take(&self.0)?, self.0.slot_size);
        let (slab, offset) = _slot.place();
        // SAFETY: a slot's offset lies within its slab.
        let start = unsafe { slab.pointer().add(offset) };
        Some(Packet { start, len, _slot })
    }
}

/// One buffer from a [`PacketPool`]. Dropping it gives it back.
pub struct Packet {
    /// The `len` bytes here are initialised, and this packet's alone while it has the slot.
    start: NonNull<u8>,
    len: usize,
    _slot: Slot<RawMemory>,
}

impl_debug!(Packet: len);

// SAFETY: it owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for Packet {}
// SAFETY: a shared packet only reads them.
unsafe impl Sync for Packet {}

impl Packet {
    /// Keeps the first `len` bytes, or all if there are fewer.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    fn bytes(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.start, self.len)
    }
}

// Slots are whole cache lines apart and start as zeros, and a slot keeps its slab.
dma_bytes!(Packet);
