//! Allocation that fails with an error, where `alloc`'s own would abort.

use alloc::vec::Vec;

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
