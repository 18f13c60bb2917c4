//! The memory that a mapping needs beside itself. It comes with the map's own allocation.

use core::{mem::MaybeUninit, ptr::NonNull};

use super::staging::{Copy, Staging};
use crate::{Segment, support::tailed::TAIL_ALIGNMENT};

type Slots<T> = NonNull<[MaybeUninit<T>]>;

/// A [`Staging`] if the tag may bounce, then the segments, and then the staging's copy records.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    /// In bytes. It saturates, at a size that cannot be allocated.
    pub(crate) size: usize,
    /// At least 1.
    segments: usize,
    /// 0 if there is no staging.
    copies: usize,
}

const _: () = assert!(
    TAIL_ALIGNMENT >= align_of::<Staging>()
        && align_of::<Staging>() >= align_of::<Segment>()
        && align_of::<Segment>() >= align_of::<Copy>()
);

impl Room {
    pub(super) fn new(segments: usize, copies: usize) -> Self {
        let (segments, has_staging) = (segments.max(1), copies != 0);
        let staging = usize::from(has_staging) * size_of::<Staging>() + copies * size_of::<Copy>();
        Self {
            size: (segments.saturating_mul(size_of::<Segment>())).saturating_add(staging),
            segments,
            copies,
        }
    }

    /// For the same tag's DMA memory, which takes so many segments, and needs no bounce space.
    pub(crate) fn for_memory(self, segments: usize) -> Self {
        Self::new(segments, self.copies.min(1))
    }

    /// # Safety
    ///
    /// `memory` has `size` bytes, at a multiple of [`TAIL_ALIGNMENT`].
    #[inline(always)]
    pub(super) unsafe fn divide(
        self,
        memory: NonNull<u8>,
    ) -> (Option<NonNull<Staging>>, Slots<Segment>, Slots<Copy>) {
        let (staging, has_staging) = (memory.cast::<Staging>(), self.copies != 0);
        // SAFETY: the caller's promise.
        unsafe {
            let segments = staging.add(has_staging.into()).cast();
            (
                has_staging.then_some(staging),
                NonNull::slice_from_raw_parts(segments, self.segments),
                NonNull::slice_from_raw_parts(segments.add(self.segments).cast(), self.copies),
            )
        }
    }
}
