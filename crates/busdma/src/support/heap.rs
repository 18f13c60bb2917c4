//! Heap allocation that fails with an error, where `alloc`'s own would abort.

use alloc::{boxed::Box, vec::Vec};
use core::{alloc::Layout, mem::MaybeUninit, ptr::NonNull};

use triomphe::Arc;

use crate::Error;

#[inline]
pub(crate) fn try_box<T>(value: T) -> Result<Box<T>, Error> {
    let layout = Layout::new::<T>();
    if layout.size() == 0 {
        return Ok(Box::new(value));
    }
    // SAFETY: the layout is not empty.
    let place = unsafe { alloc::alloc::alloc(layout) }.cast::<T>();
    if place.is_null() {
        return Err(out_of_memory::<T>(1));
    }
    // SAFETY: the global allocator has just given us `place` for the layout of `T`.
    unsafe {
        place.write(value);
        Ok(Box::from_raw(place))
    }
}

#[inline]
pub(crate) fn try_arc<T>(value: T) -> Result<Arc<T>, Error> {
    Arc::try_new(value).map_err(|_| out_of_memory::<T>(1))
}

/// An empty vector with room for `capacity` items.
pub(crate) fn try_vec<T>(capacity: usize) -> Result<Vec<T>, Error> {
    let mut vec = Vec::new();
    match vec.try_reserve_exact(capacity) {
        Ok(()) => Ok(vec),
        Err(_) => Err(out_of_memory::<T>(capacity)),
    }
}

/// `len` is not 0, and nor is the size of `T`.
#[inline]
pub(crate) fn try_uninit<T>(len: usize) -> Result<Box<[MaybeUninit<T>]>, Error> {
    let layout = Layout::array::<T>(len).ok().filter(|it| it.size() != 0);
    // SAFETY: the layout is not empty.
    let place = layout.and_then(|it| NonNull::new(unsafe { alloc::alloc::alloc(it) }));
    let place = place.ok_or_else(|| out_of_memory::<T>(len))?.cast();
    // SAFETY: the global allocator has just given us `place` for that array.
    Ok(unsafe { Box::from_raw(NonNull::slice_from_raw_parts(place, len).as_ptr()) })
}

/// `len` is not 0, and nor is the size of `T`.
#[inline]
pub(crate) fn try_filled<T>(len: usize, item: impl Fn() -> T) -> Result<Box<[T]>, Error> {
    let mut items = try_uninit(len)?;
    items.iter_mut().for_each(|it| _ = it.write(item()));
    // SAFETY: each has just been written.
    Ok(unsafe { items.assume_init() })
}

pub(crate) fn try_push<T>(list: &mut Vec<T>, item: T) -> Result<(), Error> {
    (list.try_reserve(1)).map_err(|_| out_of_memory::<T>(list.len() + 1))?;
    list.push(item);
    Ok(())
}

fn out_of_memory<T>(count: usize) -> Error {
    Error::OutOfMemory {
        bytes: size_of::<T>().saturating_mul(count),
    }
}
