//! A counted pointer whose allocation has spare bytes after the value, so that one allocation serves for
//! a value and its lists.

use alloc::alloc::{alloc, dealloc};
use core::{
    alloc::Layout,
    ops::Deref,
    ptr::NonNull,
    sync::atomic::{
        AtomicUsize,
        Ordering::{AcqRel, Acquire, Relaxed},
    },
};

use crate::Error;

/// The tail starts at a multiple of this.
pub(crate) const TAIL_ALIGNMENT: usize = align_of::<Head<()>>();

#[repr(C, align(8))]
struct Head<T> {
    handles: AtomicUsize,
    /// Of the whole allocation.
    size: usize,
    value: T,
}

/// Invariant: it points to the start of an allocation, and is one of its `handles`.
pub(crate) struct Tailed<T>(NonNull<Head<T>>);

// SAFETY: as for an `Arc`.
unsafe impl<T: Send + Sync> Send for Tailed<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync> Sync for Tailed<T> {}

impl<T> Tailed<T> {
    /// `make` is given `tail` bytes, which last until the value has been dropped.
    #[inline(always)]
    pub(crate) fn try_new(tail: usize, make: impl FnOnce(NonNull<u8>) -> T) -> Result<Self, Error> {
        let size = tail.saturating_add(size_of::<Head<T>>());
        let layout = Layout::from_size_align(size, align_of::<Head<T>>()).ok();
        // SAFETY: the layout is not empty.
        let head = layout.and_then(|it| NonNull::new(unsafe { alloc(it) }));
        let head = (head.ok_or(Error::OutOfMemory { bytes: size })?).cast::<Head<T>>();
        // SAFETY: the allocation has room for a head, and then the tail.
        unsafe {
            let (handles, value) = (AtomicUsize::new(1), make(head.add(1).cast()));
            head.write(Head {
                handles,
                size,
                value,
            });
        }
        Ok(Self(head))
    }

    #[inline]
    pub(crate) fn as_raw(&self) -> NonNull<()> {
        self.0.cast()
    }

    /// # Safety
    ///
    /// `raw` came from a handle of this type that is alive, and the result is dropped in time: no more
    /// handles exist at once than a `usize` counts.
    #[inline]
    pub(crate) unsafe fn clone_raw(raw: NonNull<()>) -> Self {
        let this = Self(raw.cast());
        this.head().handles.fetch_add(1, Relaxed);
        this
    }

    #[inline(always)]
    fn head(&self) -> &Head<T> {
        // SAFETY: the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Deref for Tailed<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.head().value
    }
}

impl<T> Drop for Tailed<T> {
    #[inline(always)]
    fn drop(&mut self) {
        let (handles, size) = (&self.head().handles, self.head().size);
        if handles.load(Acquire) != 1 && handles.fetch_sub(1, AcqRel) != 1 {
            return;
        }
        // SAFETY: this was the last handle, and `try_new` checked the layout.
        unsafe {
            self.0.drop_in_place();
            let layout = Layout::from_size_align_unchecked(size, align_of::<Head<T>>());
            dealloc(self.0.as_ptr().cast(), layout);
        }
    }
}
