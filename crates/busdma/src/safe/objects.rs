//! Many small pieces of DMA memory.

use alloc::vec::Vec;
use core::fmt;

use triomphe::Arc;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{
    Memory,
    free_list::FreeList,
    items::{self, item_accessors},
};
use crate::{
    BusAddr, Error, Tag,
    support::{
        heap::{try_arc, try_vec},
        within,
    },
};

/// A fixed number of small arrays of `T` in coherent memory, such as page lists.
///
/// Each [`Object`] is one segment under the tag. Taking one and dropping it take constant time, and
/// do not allocate or lock, so both may run in an interrupt handler. A clone is another handle to the same pool.
#[doc(alias = "dma_pool")]
pub struct ObjectPool<T>(Arc<Slabs<T>>);

struct Slabs<T> {
    slabs: Vec<Memory<u8>>,
    /// Items in an object.
    len: usize,
    /// Bytes from one object to the next: a power of two, and whole cache lines.
    stride: usize,
    objects_per_slab: usize,
    free: FreeList,
    item: core::marker::PhantomData<fn(T) -> T>,
}

impl<T: FromBytes + IntoBytes + Immutable> ObjectPool<T> {
    /// Allocates `count` objects of `len` items each. It may sleep.
    ///
    /// # Errors
    ///
    /// As for [`Memory::new`], for one object.
    #[track_caller]
    pub fn new(tag: &Tag, len: usize, count: usize) -> Result<Self, Error> {
        let (bus, size) = (tag.bus(), len.saturating_mul(size_of::<T>()));
        let largest_segment = tag.max_size().min(tag.limits().room_at(0));
        let fits = (1..=largest_segment).contains(&size);
        Error::require(
            fits,
            "an object's size",
            size as u64,
            "what fits in one segment",
        )?;
        // At a power of two apart, objects that start aligned stay so, and cross no boundary.
        let alignment = usize::try_from(tag.alignment()).unwrap_or(usize::MAX);
        let stride = size.max(alignment).max(bus.cache_line());
        let stride =
            (stride.checked_next_power_of_two()).ok_or(Error::OutOfMemory { bytes: size })?;
        let objects_per_slab = (bus.page_size().min(largest_segment) / stride).max(1);
        let slab_size = (objects_per_slab - 1) * stride + size;

        let mut slabs = try_vec(count.div_ceil(objects_per_slab))?;
        for _ in 0..count.div_ceil(objects_per_slab) {
            slabs.push(Memory::new(tag, slab_size)?);
        }
        try_arc(Slabs {
            slabs,
            len,
            stride,
            objects_per_slab,
            free: FreeList::new(count)?,
            item: core::marker::PhantomData,
        })
        .map(Self)
    }

    /// Takes an object, if one is free. It holds what its last user left in it.
    pub fn take(&self) -> Option<Object<T>> {
        Some(Object {
            index: self.0.free.take()?,
            pool: self.0.clone(),
        })
    }
}

impl<T> Clone for ObjectPool<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for ObjectPool<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("ObjectPool").field("len", &self.0.len)).finish_non_exhaustive()
    }
}

/// One array from an [`ObjectPool`]. Dropping it gives it back, so stop the device first.
///
/// Its items are copied as those of a [`Memory`] are.
pub struct Object<T> {
    pool: Arc<Slabs<T>>,
    index: usize,
}

impl<T: FromBytes + IntoBytes + Immutable> Object<T> {
    /// Where the device finds the first item.
    pub fn address(&self) -> BusAddr {
        let (slab, offset) = self.place();
        slab.address().offset(offset)
    }

    item_accessors!();

    fn place(&self) -> (&Memory<u8>, usize) {
        let pool = &*self.pool;
        let slab = &pool.slabs[self.index / pool.objects_per_slab];
        (slab, self.index % pool.objects_per_slab * pool.stride)
    }

    fn locate(&self, start: usize, count: usize) -> Result<(&Memory<u8>, usize), Error> {
        within(start..start.saturating_add(count), self.pool.len)?;
        let (slab, offset) = self.place();
        Ok((slab, offset + start * size_of::<T>()))
    }
}

impl<T> Drop for Object<T> {
    fn drop(&mut self) {
        self.pool.free.give_back(self.index);
    }
}

impl<T> fmt::Debug for Object<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Object").field("index", &self.index)).finish_non_exhaustive()
    }
}
