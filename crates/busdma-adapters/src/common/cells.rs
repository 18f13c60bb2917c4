//! State that is shared with interrupt handlers.

use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    ptr,
    sync::atomic::{
        AtomicPtr,
        Ordering::{AcqRel, Acquire},
    },
};

use busdma::{Bus, Error};
use triomphe::Arc;

pub(super) fn try_arc<T>(value: T) -> Result<Arc<T>, Error> {
    let bytes = size_of::<T>();
    Arc::try_new(value).or(Err(Error::OutOfMemory { bytes }))
}

/// A place in a `static` for an adapter's state, which is read with no lock.
///
/// The pointer is null, or from `Arc::into_raw` and owned by this.
pub(crate) struct Installed<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

impl<T> Installed<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    pub(crate) fn set(&self, value: T) -> Result<(), Error> {
        let new = try_arc(value)?;
        let pointer = Arc::as_ptr(&new).cast_mut();
        let swap = (self.0).compare_exchange(ptr::null_mut(), pointer, AcqRel, Acquire);
        swap.or(Err(Error::Busy { users: 1 }))?;
        let _owned_by_self = Arc::into_raw(new);
        Ok(())
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: only `take` frees the value, and it is not called while this borrow lasts.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// # Safety
    ///
    /// Nothing that `get` has returned is still in use.
    pub(crate) unsafe fn take(&self) -> Option<T> {
        let pointer = self.0.swap(ptr::null_mut(), AcqRel);
        // SAFETY: it is from `into_raw`, and the swap has made it ours alone.
        let value = (!pointer.is_null()).then(|| unsafe { Arc::from_raw(pointer) })?;
        Arc::try_unwrap(value).ok()
    }
}

impl<T> Default for Installed<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for Installed<T> {
    fn drop(&mut self) {
        // SAFETY: `&mut self` shows that nothing is borrowed.
        drop(unsafe { self.take() });
    }
}

/// A value under the platform's lock, which unlike a plain spin lock holds off preemption and interrupts.
pub(crate) struct Locked<T>(Bus, UnsafeCell<T>);

// SAFETY: the value is reached only under the lock.
unsafe impl<T: Send> Sync for Locked<T> {}

impl<T> Locked<T> {
    pub(crate) fn new(bus: &Bus, value: T) -> Self {
        Self(bus.clone(), UnsafeCell::new(value))
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.1.get_mut()
    }

    /// The lock is a leaf: `work` does not allocate, free, or make a busdma call that locks.
    #[inline]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the lock keeps out every other call, and no `work` in this crate makes one.
        self.0.with_lock(|| work(unsafe { &mut *self.1.get() }))
    }
}
