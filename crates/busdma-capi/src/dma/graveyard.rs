//! The handles of DMA memory that has been freed.
//!
//! On x86 such memory comes with a NULL map, so older drivers go on to unload and destroy the map. Its
//! handle therefore stays readable until its tag goes, or until many more have been freed after it.

use core::{
    ptr,
    sync::atomic::{
        AtomicPtr, AtomicUsize,
        Ordering::{AcqRel, Acquire, Relaxed},
    },
};

use triomphe::Arc;

use crate::abi::{Errno, allocate};

const GRAVES: usize = 256;

/// Each pointer is null, or is one count of an `Arc`.
struct Graves<T>([AtomicPtr<T>; GRAVES]);

/// A ring of the latest.
pub(super) struct Graveyard<T> {
    /// Null, or one count of an `Arc`.
    graves: AtomicPtr<Graves<T>>,
    burials: AtomicUsize,
}

/// # Safety
///
/// `pointer` is null, or is one count of an `Arc`.
unsafe fn release<T>(pointer: *mut T) {
    // SAFETY: a non-null `pointer` is one count of an `Arc`, as this function requires.
    drop((!pointer.is_null()).then(|| unsafe { Arc::from_raw(pointer) }));
}

impl<T> Graveyard<T> {
    pub(super) const fn new() -> Self {
        Self {
            graves: AtomicPtr::new(ptr::null_mut()),
            burials: AtomicUsize::new(0),
        }
    }

    /// Makes the ring, for a tag that allocates memory. Freeing that memory then cannot fail.
    pub(super) fn open(&self) -> Result<(), Errno> {
        if self.graves.load(Acquire).is_null() {
            let graves = allocate(Graves::<T>(
                [const { AtomicPtr::new(ptr::null_mut()) }; GRAVES],
            ))?;
            let graves = Arc::into_raw(graves).cast_mut();
            if (self
                .graves
                .compare_exchange(ptr::null_mut(), graves, AcqRel, Acquire))
            .is_err()
            {
                // SAFETY: it is the count that was just made.
                unsafe { release(graves) };
            }
        }
        Ok(())
    }

    pub(super) fn bury(&self, handle: Arc<T>) {
        // SAFETY: see the fields.
        unsafe {
            if let Some(Graves(graves)) = self.graves.load(Acquire).as_ref() {
                let grave = &graves[self.burials.fetch_add(1, Relaxed) % GRAVES];
                release(grave.swap(Arc::into_raw(handle).cast_mut(), AcqRel));
            }
        }
    }
}

impl<T> Drop for Graveyard<T> {
    fn drop(&mut self) {
        // SAFETY: see the field.
        unsafe { release(*self.graves.get_mut()) }
    }
}

impl<T> Drop for Graves<T> {
    fn drop(&mut self) {
        // SAFETY: see the type.
        (self.0.iter_mut()).for_each(|grave| unsafe { release(*grave.get_mut()) });
    }
}
