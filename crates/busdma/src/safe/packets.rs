//! Many buffers that never bounce.

use alloc::vec::Vec;
use core::{
    fmt,
    ops::{Deref, DerefMut},
    ptr::NonNull,
    slice,
};

use triomphe::Arc;

use super::free_list::FreeList;
use crate::{
    Error, Tag,
    raw::{MemoryOptions, RawMemory},
    source::{Buffer, BufferMut, Fragment, Source},
    support::heap::{try_arc, try_vec},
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
pub struct PacketPool(Arc<Slabs>);

/// A slab holds one packet, or several within one boundary. Each starts aligned and has its cache lines
/// to itself.
struct Slabs {
    slabs: Vec<RawMemory>,
    size: usize,
    stride: usize,
    packets_per_slab: usize,
    free: FreeList,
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
        let alignment = usize::try_from(tag.alignment()).unwrap_or(usize::MAX);
        let stride = size.checked_next_multiple_of(alignment.max(tag.bus().cache_line()));
        let stride = stride.ok_or(Error::OutOfMemory { bytes: size })?;
        let room = match tag.boundary() {
            0 => tag.bus().page_size(),
            boundary => boundary.min(tag.bus().page_size() as u64) as usize,
        };
        let packets_per_slab = (room / stride).max(1);
        let options = MemoryOptions::new().size(size).zeroed();
        let options = options.at_least((packets_per_slab - 1) * stride + size);

        let mut slabs = try_vec(count.div_ceil(packets_per_slab))?;
        for _ in 0..count.div_ceil(packets_per_slab) {
            slabs.push(RawMemory::new(tag, options)?);
        }
        try_arc(Slabs {
            slabs,
            size,
            stride,
            packets_per_slab,
            free: FreeList::new(count)?,
        })
        .map(Self)
    }

    /// Takes a packet of the full size, if one is free. It holds what its last user left in it.
    #[inline]
    pub fn take(&self) -> Option<Packet> {
        let pool = &*self.0;
        let index = pool.free.take()?;
        let slab = pool.slabs[index / pool.packets_per_slab].pointer();
        Some(Packet {
            // SAFETY: a slab has room for that many packets.
            start: unsafe { slab.add(index % pool.packets_per_slab * pool.stride) },
            len: pool.size,
            index,
            pool: self.0.clone(),
        })
    }
}

impl fmt::Debug for PacketPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("PacketPool").field("size", &self.0.size)).finish_non_exhaustive()
    }
}

/// One buffer from a [`PacketPool`]. Dropping it gives it back.
pub struct Packet {
    /// The `len` bytes here are initialised, and this packet's alone while it has `index`.
    start: NonNull<u8>,
    len: usize,
    index: usize,
    pool: Arc<Slabs>,
}

// SAFETY: it owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for Packet {}
// SAFETY: as for `Send`.
unsafe impl Sync for Packet {}

impl Packet {
    /// Keeps the first `len` bytes, or all if there are fewer.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Deref for Packet {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the invariant of `start`. A device only gets the bytes with the packet.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Packet {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl Source for Packet {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        // SAFETY: packets are whole cache lines apart, and a transfer owns all of one.
        core::iter::once(unsafe { Fragment::new(self.start.as_ptr(), self.len).with_own_lines() })
    }
}

// SAFETY: the bytes are ours alone, and our handle keeps the pool.
unsafe impl Buffer for Packet {}
// SAFETY: as above, and they are plain bytes.
unsafe impl BufferMut for Packet {}

impl Drop for Packet {
    #[inline]
    fn drop(&mut self) {
        self.pool.free.give_back(self.index);
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Packet").field("len", &self.len)).finish_non_exhaustive()
    }
}
