//! A vector whose storage is a part of somebody else's allocation.

use core::{
    ops::{Deref, DerefMut},
    ptr::NonNull,
};

/// Pushing never allocates, so one allocation can hold a map and all its arrays.
///
/// # Invariants
///
/// `start` has room for `capacity` items that only this array uses, and the first `len` are
/// initialised.
pub(crate) struct Array<T: Copy> {
    start: NonNull<T>,
    len: u32,
    capacity: u32,
}

impl<T: Copy> Array<T> {
    /// Makes an empty array at `cursor`, and moves that past it.
    ///
    /// # Safety
    ///
    /// `cursor` is aligned and has room for `capacity` items, which nothing else uses while the array lives.
    pub(crate) unsafe fn carve(cursor: &mut NonNull<u8>, capacity: u32) -> Self {
        let (start, len) = (cursor.cast::<T>(), 0);
        // SAFETY: the caller says that there is room.
        *cursor = unsafe { start.add(capacity as usize) }.cast();
        Self {
            start,
            len,
            capacity,
        }
    }

    pub(crate) fn capacity(&self) -> u32 {
        self.capacity
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    /// Returns `None` if the array is full.
    pub(crate) fn push(&mut self, item: T) -> Option<()> {
        let index = Some(self.len).filter(|&len| len != self.capacity)?;
        // SAFETY: `index` is below the capacity, for which the invariant promises room.
        unsafe { self.start.add(index as usize).write(item) };
        self.len = index + 1;
        Some(())
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.last().copied().inspect(|_| self.len -= 1)
    }

    /// The items, by a pointer that borrowing the array does not invalidate.
    pub(crate) fn as_raw(&self) -> NonNull<[T]> {
        NonNull::slice_from_raw_parts(self.start, self.len as usize)
    }
}

impl<T: Copy> Default for Array<T> {
    fn default() -> Self {
        // SAFETY: a dangling pointer is aligned, and has room for no items.
        unsafe { Self::carve(&mut NonNull::<T>::dangling().cast(), 0) }
    }
}

impl<T: Copy> Deref for Array<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: by the invariant these items are initialised, and the array's own.
        unsafe { self.as_raw().as_ref() }
    }
}

impl<T: Copy> DerefMut for Array<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: by the invariant these items are initialised, and the array's own.
        unsafe { self.as_raw().as_mut() }
    }
}
