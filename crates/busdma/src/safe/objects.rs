//! Many small pieces of DMA memory.

use core::marker::PhantomData;

use triomphe::Arc;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{
    items::{self, item_accessors},
    memory::Memory,
    slabs::{Slab, Slabs, Slot},
};
use crate::{
    base::{BusAddr, Error},
    support::{impl_debug, try_arc, within},
    tag::Tag,
};

/// A fixed number of small arrays of `T` in coherent memory, such as page lists.
///
/// Each [`Object`] is one segment under the tag. Taking one and dropping it take constant time, and
/// do not allocate or lock, so both may run in an interrupt handler. A clone is another handle to the same pool.
#[doc(alias = "dma_pool")]
pub struct ObjectPool<T>(Arc<Slabs<Memory<u8>>>, PhantomData<fn(T) -> T>);

impl_debug!(ObjectPool<T>);

impl Slab for Memory<u8> {
    /// At a power of two apart, objects that start aligned stay so, and cross no boundary.
    fn stride(slot_size: usize, granule: usize) -> Option<usize> {
        slot_size.max(granule).checked_next_power_of_two()
    }

    fn allocate(tag: &Tag, size: usize, _: usize) -> Result<Self, Error> {
        Self::new(tag, size)
    }
}

impl<T: FromBytes + IntoBytes + Immutable> ObjectPool<T> {
    /// Allocates `count` objects of `len` items each. It may sleep.
    ///
    /// # Errors
    ///
    /// As for [`Memory::new`], for one object.
    #[track_caller]
    pub fn new(tag: &Tag, len: usize, count: usize) -> Result<Self, Error> {
        let size = len.saturating_mul(size_of::<T>());
        let largest_segment = tag.max_size().min(tag.limits().room_at(0));
        let (name, expected) = ("an object's size", "what fits in one segment");
        let fits = (1..=largest_segment).contains(&size);
        Error::require(fits, name, size as u64, expected)?;
        let slabs = Slabs::new(tag, size, largest_segment, count)?;
        Ok(Self(try_arc(slabs)?, PhantomData))
    }

    /// Takes an object, if one is free. It holds what its last user left in it.
    pub fn take(&self) -> Option<Object<T>> {
        Some(Object(Slot::take(&self.0)?, PhantomData))
    }
}

impl<T> Clone for ObjectPool<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

/// One array from an [`ObjectPool`]. Dropping it gives it back, so stop the device first.
///
/// Its items are copied as those of a [`Memory`] are.
pub struct Object<T>(Slot<Memory<u8>>, PhantomData<fn(T) -> T>);

impl_debug!(Object<T>);

impl<T: FromBytes + IntoBytes + Immutable> Object<T> {
    /// Where the device finds the first item.
    pub fn address(&self) -> BusAddr {
        let (slab, offset) = self.0.place();
        slab.address().offset(offset)
    }

    item_accessors!();

    fn locate(&self, start: usize, count: usize) -> Result<(&Memory<u8>, usize), Error> {
        let len = self.0.pool.slot_size / size_of::<T>();
        within(start..start.saturating_add(count), len)?;
        let (slab, offset) = self.0.place();
        Ok((slab, offset + start * size_of::<T>()))
    }
}
