//! Heap allocation that fails with an error, where `alloc`'s own would abort.

use alloc::{alloc::alloc, boxed::Box, vec::Vec};
use core::{alloc::Layout, cell::Cell, mem::MaybeUninit, ptr::NonNull};

use triomphe::{Arc, UniqueArc};
use zerocopy::FromZeros;

use crate::base::Error;

pub(crate) fn try_box<T>(value: T) -> Result<Box<T>, Error> {
    Ok(Box::write(try_place()?, value))
}

/// Room for a value that is made afterwards, so that a failure has nothing to undo.
pub(crate) fn try_place<T>() -> Result<Box<MaybeUninit<T>>, Error> {
    let layout = Layout::new::<T>();
    if layout.size() == 0 {
        return Ok(Box::new_uninit());
    }
    // SAFETY: the layout is not empty, and the box owns what the global allocator gives for it.
    let place = unsafe { NonNull::new(alloc(layout)).map(|it| Box::from_raw(it.as_ptr().cast())) };
    place.ok_or(out_of_memory::<T>(1))
}

pub(crate) fn try_arc<T>(value: T) -> Result<Arc<T>, Error> {
    try_arc_with(|| value)
}

/// The value is made only once there is room, so that a failure has nothing to undo.
pub(crate) fn try_arc_with<T>(make: impl FnOnce() -> T) -> Result<Arc<T>, Error> {
    let mut place = UniqueArc::try_new_uninit().map_err(|_| out_of_memory::<T>(1))?;
    place.write(make());
    // SAFETY: it has just been written.
    Ok(unsafe { UniqueArc::assume_init(place) }.shareable())
}

/// Zeros come from the allocator, so it need not touch their pages.
pub(crate) fn try_zeros(count: usize) -> Result<Box<[Cell<u64>]>, Error> {
    FromZeros::new_box_zeroed_with_elems(count).map_err(|_| out_of_memory::<u64>(count))
}

/// An empty vector with room for `capacity` items.
pub(crate) fn try_vec<T>(capacity: usize) -> Result<Vec<T>, Error> {
    let mut vec = Vec::new();
    (vec.try_reserve_exact(capacity)).map_err(|_| out_of_memory::<T>(capacity))?;
    Ok(vec)
}

pub(crate) fn try_push<T>(list: &mut Vec<T>, item: T) -> Result<(), Error> {
    (list.try_reserve(1)).map_err(|_| out_of_memory::<T>(list.len() + 1))?;
    list.push(item);
    Ok(())
}

fn out_of_memory<T>(count: usize) -> Error {
    let bytes = size_of::<T>().saturating_mul(count);
    Error::OutOfMemory { bytes }
}
