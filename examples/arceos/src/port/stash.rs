//! `Host` masks in one call and restores in another, while ArceOS's scheduler has only guards.

use core::cell::UnsafeCell;

/// Where a guard waits between the two calls. What it guards protects the stash too.
pub struct Stash<G>(UnsafeCell<Option<G>>);

// SAFETY: only a thread that holds the guard reaches it, and that thread takes it out again.
unsafe impl<G> Sync for Stash<G> {}

impl<G> Stash<G> {
    pub const fn new() -> Self {
        Self(UnsafeCell::new(None))
    }

    /// Keeps `guard` and returns true, unless an outer guard is there already.
    ///
    /// # Safety
    ///
    /// `guard` keeps every other user of this stash away.
    pub unsafe fn put(&self, guard: G) -> bool {
        // SAFETY: the guard is held, so this is the only reference.
        let place = unsafe { &mut *self.0.get() };
        place.is_none().then(|| *place = Some(guard)).is_some()
    }

    /// Drops the guard.
    ///
    /// # Safety
    ///
    /// This thread put it there.
    pub unsafe fn release(&self) {
        // SAFETY: the guard is held until it has left the stash.
        drop(unsafe { self.0.get().replace(None) });
    }
}
