//! Slots of one size in slabs of DMA memory: what the pools of objects and of packets share.

use alloc::vec::Vec;

use triomphe::Arc;

use super::free_list::FreeList;
use crate::{base::Error, support::try_vec, tag::Tag};

/// DMA memory that can be divided into slots.
pub(super) trait Slab: Sized {
    /// A multiple of `granule` that is at least `slot_size`, unless that overflows.
    fn stride(slot_size: usize, granule: usize) -> Option<usize>;

    /// Allocates `size` zero bytes, for slots of `slot_size`.
    #[track_caller]
    fn allocate(tag: &Tag, size: usize, slot_size: usize) -> Result<Self, Error>;
}

pub(super) struct Slabs<S> {
    slabs: Vec<S>,
    pub(super) slot_size: usize,
    /// Bytes from one slot to the next: whole cache lines, and a multiple of the tag's alignment.
    stride: usize,
    slots_per_slab: usize,
    free: FreeList,
}

/// The sole right to one slot, which it gives back when it is dropped. It keeps the slabs alive.
pub(super) struct Slot<S> {
    pub(super) pool: Arc<Slabs<S>>,
    index: usize,
}

impl<S: Slab> Slabs<S> {
    /// Allocates `count` slots. A slab holds as many as fit in a page and in `room` bytes, or else one.
    #[track_caller]
    pub(super) fn new(tag: &Tag, size: usize, room: usize, count: usize) -> Result<Self, Error> {
        let alignment = usize::try_from(tag.alignment()).unwrap_or(usize::MAX);
        let stride = S::stride(size, alignment.max(tag.bus().cache_line()));
        let stride = stride.ok_or(Error::OutOfMemory { bytes: size })?;
        let slots_per_slab = (room.min(tag.bus().page_size()) / stride).max(1);
        let slab_size = (slots_per_slab - 1) * stride + size;
        let mut slabs = try_vec(count.div_ceil(slots_per_slab))?;
        for _ in 0..count.div_ceil(slots_per_slab) {
            slabs.push(S::allocate(tag, slab_size, size)?);
        }
        Ok(Self {
            slabs,
            slot_size: size,
            stride,
            slots_per_slab,
            free: FreeList::new(count)?,
        })
    }
}

impl<S> Slot<S> {
    pub(super) fn take(pool: &Arc<Slabs<S>>) -> Option<Self> {
        let (index, pool) = (pool.free.take()?, pool.clone());
        Some(Self { pool, index })
    }

    /// The slab, and the offset in it of the slot's `slot_size` bytes.
    pub(super) fn place(&self) -> (&S, usize) {
        let pool = &*self.pool;
        let slab = &pool.slabs[self.index / pool.slots_per_slab];
        (slab, self.index % pool.slots_per_slab * pool.stride)
    }
}

impl<S> Drop for Slot<S> {
    fn drop(&mut self) {
        self.pool.free.give_back(self.index);
    }
}
