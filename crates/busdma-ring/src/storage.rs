//! Room for a ring's slots.

use alloc::vec::Vec;

use busdma::Error;

/// Refuses a ring that a device could not tell from an empty one when it is full.
pub(crate) fn check_len(len: usize) -> Result<(), Error> {
    (len >= 2).then_some(()).ok_or(Error::InvalidArgument {
        name: "a ring's length",
        value: len as u64,
        expected: "at least 2",
    })
}

/// `Vec::with_capacity` would abort where the heap is full.
pub(crate) fn with_capacity<T>(len: usize) -> Result<Vec<T>, Error> {
    let (mut items, bytes) = (Vec::new(), len.saturating_mul(size_of::<T>()));
    (items.try_reserve_exact(len)).or(Err(Error::OutOfMemory { bytes }))?;
    Ok(items)
}
