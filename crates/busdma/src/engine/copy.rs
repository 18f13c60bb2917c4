//! Copying between a source and its bounce space. It relies on the promises that are made to
//! [`Engine`](super::Engine), and the load holds such space.

use core::{ops::Range, ptr};

use super::{ALL, Mapping, staging::Copy};
use crate::{pool::Space, support::overlap};

#[derive(Clone, Copy)]
pub(super) enum Way {
    In,
    Out,
}

/// For a [lone](super::Holds::LONE) load.
#[inline(always)]
pub(super) fn lone(mapping: &Mapping, way: Way, bytes: &Range<usize>) {
    // SAFETY: a map that has bounced has the means to, and the one record is the first of its own.
    let (staging, copy) = unsafe {
        let staging = mapping.staging().unwrap_unchecked();
        (staging, staging.own_copies.cast::<Copy>().as_ref())
    };
    let end = bytes.end.min(copy.len as usize);
    let skip = bytes.start.min(end);
    let bounced = (staging.block.get().memory).wrapping_add(copy.block_offset as usize + skip);
    transfer(way, copy.original + skip, bounced, end - skip);
}

#[inline(always)]
pub(super) fn all(mapping: &Mapping, way: Way) {
    let Some(staging) = mapping.staging() else {
        return;
    };
    let (memory, mut copies) = (staging.block.get().memory, staging.copies());
    if memory.is_null() {
        return some(mapping, way, &ALL);
    }
    while let Some(copy) = copies.split_off_first() {
        let bounced = memory.wrapping_add(copy.block_offset as usize);
        transfer(way, copy.original, bounced, copy.len as usize);
    }
}

#[inline(never)]
pub(super) fn some(mapping: &Mapping, way: Way, bytes: &Range<usize>) {
    let Some(staging) = mapping.staging() else {
        return;
    };
    // The pool may shorten a lease at any time, so only scattered space is looked up in the claim.
    let memory = staging.block.get().memory;
    let mut cursor = (memory.is_null().then(|| staging.claim.space()).flatten()).map(Space::cursor);
    for copy in staging.copies() {
        let (mut skip, mut left) =
            overlap(bytes, copy.load_offset, copy.len as usize).unwrap_or_default();
        while left != 0 {
            let offset = copy.block_offset as usize + skip;
            let (bounced, len) = match cursor.as_mut().map(|it| it.seek(offset)) {
                Some((extent, at)) => (
                    extent.memory().wrapping_add(at),
                    left.min(extent.len() - at),
                ),
                None => (memory.wrapping_add(offset), left),
            };
            transfer(way, copy.original + skip, bounced, len);
            (skip, left) = (skip + len, left - len);
        }
    }
}

#[inline(always)]
pub(super) fn transfer(way: Way, original: usize, bounced: *mut u8, len: usize) {
    let original = ptr::with_exposed_provenance_mut(original);
    // SAFETY: the bytes are a record's, so they lie in the source and in the load's own block. The
    // engine's caller lets us read the source, and write it as it is taken back.
    unsafe {
        match way {
            Way::In => ptr::copy_nonoverlapping(original, bounced, len),
            Way::Out => ptr::copy_nonoverlapping(bounced, original, len),
        }
    }
}
