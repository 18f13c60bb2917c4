//! Writing a slice that is not initialised.

use core::{marker::PhantomData, mem::MaybeUninit, ptr::NonNull};

/// Fills a slice from the front. Invariant: `first <= next <= end`, all within it.
pub(crate) struct Filler<'a, T> {
    first: NonNull<T>,
    next: NonNull<T>,
    end: NonNull<T>,
    room: PhantomData<&'a mut [MaybeUninit<T>]>,
}

impl<'a, T> Filler<'a, T> {
    #[inline(always)]
    pub(crate) fn new(room: &'a mut [MaybeUninit<T>]) -> Self {
        let (len, first) = (room.len(), NonNull::from(room).cast());
        // SAFETY: that is the slice's end.
        let end = unsafe { first.add(len) };
        Self {
            first,
            next: first,
            end,
            room: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, item: T) -> Option<()> {
        // SAFETY: there is room.
        (self.next != self.end).then(|| unsafe { self.push_unchecked(item) })
    }

    /// # Safety
    ///
    /// There is room.
    #[inline(always)]
    pub(crate) unsafe fn push_unchecked(&mut self, item: T) {
        // SAFETY: the caller's promise.
        unsafe {
            self.next.write(item);
            self.next = self.next.add(1);
        }
    }

    /// Pushes up to `most` items, while there are any and there is room.
    #[inline(always)]
    pub(crate) fn extend(&mut self, most: usize, mut item: impl FnMut() -> Option<T>) {
        // SAFETY: `stop` is within the room.
        unsafe {
            let stop = self.next.add(most.min(self.room()));
            while self.next != stop
                && let Some(item) = item()
            {
                self.next.write(item);
                self.next = self.next.add(1);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        // SAFETY: the invariant.
        unsafe { self.next.offset_from_unsigned(self.first) }
    }

    #[inline(always)]
    pub(crate) fn room(&self) -> usize {
        // SAFETY: the invariant.
        unsafe { self.end.offset_from_unsigned(self.next) }
    }

    #[inline(always)]
    pub(crate) fn last(&mut self) -> Option<&mut T> {
        // SAFETY: it has been pushed.
        (self.next != self.first).then(|| unsafe { self.next.sub(1).as_mut() })
    }
}
