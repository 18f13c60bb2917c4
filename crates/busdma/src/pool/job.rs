//! A closure that is stored in place, because deferring a load must not allocate.

use core::mem::{ManuallyDrop, MaybeUninit};

/// A driver's callback of 64 bytes, and the map that it is given.
type Storage = MaybeUninit<[u64; 10]>;

/// # Invariants
///
/// `storage` holds the closure that `consume` was made for.
pub(crate) struct Job {
    /// Moves the closure out of the storage, and calls it or only drops it.
    consume: unsafe fn(*mut Storage, bool),
    storage: Storage,
}

impl Job {
    /// # Safety
    ///
    /// `work` may be run or dropped on any thread, and what it borrows outlives that.
    pub(crate) unsafe fn new<F: FnOnce()>(work: F) -> Self {
        unsafe fn consume<F: FnOnce()>(storage: *mut Storage, runs: bool) {
            // SAFETY: by the invariant an `F` is here, and `run` and `drop` between them call this once.
            let work = unsafe { storage.cast::<F>().read_unaligned() };
            runs.then(work);
        }
        const {
            assert!(
                size_of::<F>() <= size_of::<Storage>(),
                "a deferred callback must fit in 64 bytes: refer to anything larger"
            );
        }
        let mut storage = Storage::uninit();
        // SAFETY: it fits, as was just checked.
        unsafe { storage.as_mut_ptr().cast::<F>().write_unaligned(work) };
        let consume = consume::<F>;
        Self { consume, storage }
    }

    pub(super) fn run(self) {
        let mut job = ManuallyDrop::new(self);
        // SAFETY: the closure is still in the storage, and `drop` will not look for it.
        unsafe { (job.consume)(&raw mut job.storage, true) }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // SAFETY: the closure is still in the storage, since `run` has not been called.
        unsafe { (self.consume)(&raw mut self.storage, false) }
    }
}
