//! What the adapters share.

use alloc::vec::Vec;

use busdma::{
    Direction, Error,
    raw::{RawMap, RawMemory},
};

/// The bus address of a mapping that has one segment, or is empty.
pub(crate) fn start_of(map: &RawMap) -> u64 {
    map.segments().first().map_or(0, |segment| segment.addr.0)
}

/// Loads all of `memory` for both directions, and returns its bus address.
///
/// # Safety
///
/// Nothing else uses the memory's map.
#[track_caller]
pub(crate) unsafe fn load_whole(memory: &RawMemory) -> Result<u64, Error> {
    // SAFETY: the caller's promise.
    unsafe { memory.load(.., Direction::Bidirectional) }?;
    Ok(start_of(memory.map()))
}

/// Lets `count` more items be pushed, which would otherwise abort if memory were short.
pub(crate) fn make_room<T>(list: &mut Vec<T>, count: usize) -> Result<(), Error> {
    let bytes = size_of::<T>().saturating_mul(count);
    list.try_reserve(count)
        .or(Err(Error::OutOfMemory { bytes }))
}
