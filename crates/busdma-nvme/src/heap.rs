//! Allocation that fails with an error, where `alloc`'s own would abort.

use alloc::{boxed::Box, vec::Vec};

use triomphe::Arc;

use crate::Error;

pub(crate) fn try_arc<T>(value: T) -> Result<Arc<T>, Error> {
    Arc::try_new(value).or(Err(Error::NoMemory))
}

pub(crate) fn try_vec<T>(capacity: usize) -> Result<Vec<T>, Error> {
    let mut vec = Vec::new();
    vec.try_reserve_exact(capacity).or(Err(Error::NoMemory))?;
    Ok(vec)
}

pub(crate) fn try_box<T>(value: T) -> Result<Box<T>, Error> {
    let mut one = try_vec(1)?;
    one.push(value);
    // SAFETY: a slice of one item has that item's layout.
    Ok(unsafe { Box::from_raw(Box::into_raw(one.into_boxed_slice()).cast()) })
}
