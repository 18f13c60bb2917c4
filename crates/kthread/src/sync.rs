//! The primitives under everything else: a spin lock, and allocation that can fail.

use alloc::alloc::{Layout, alloc};
use alloc::{boxed::Box, string::String, vec::Vec};
use core::ptr::NonNull;

#[cfg(all(test, loom))]
pub(crate) use {crate::model::SpinLock, loom::sync::atomic};
#[cfg(not(all(test, loom)))]
pub(crate) use {core::sync::atomic, masking::SpinLock};

pub(crate) use atomic::AtomicU32;
pub(crate) use triomphe::Arc;

use crate::Error;

pub(crate) mod masking {
    use core::cell::UnsafeCell;
    use core::panic::RefUnwindSafe;
    use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

    use super::atomic::AtomicBool;
    use crate::Host;

    /// A lock that interrupt handlers may take. Its holders run no caller's code, do not
    /// allocate, and take no second one.
    pub(crate) struct SpinLock<T> {
        locked: AtomicBool,
        value: UnsafeCell<T>,
    }

    // SAFETY: `with` hands the value to one thread at a time.
    unsafe impl<T: Send> Sync for SpinLock<T> {}

    impl<T> RefUnwindSafe for SpinLock<T> {}

    impl<T> SpinLock<T> {
        pub(crate) fn new(value: T) -> Self {
            Self {
                locked: AtomicBool::new(false),
                value: UnsafeCell::new(value),
            }
        }

        pub(crate) fn with<R>(&self, host: &dyn Host, f: impl FnOnce(&mut T) -> R) -> R {
            let saved = host.mask_interrupts();
            let mut attempts = 0_u32;
            while self
                .locked
                .compare_exchange(false, true, Acquire, Relaxed)
                .is_err()
            {
                while self.locked.load(Relaxed) {
                    attempts = attempts.saturating_add(1);
                    host.relax(attempts);
                }
            }
            // SAFETY: this thread set `locked`, so no other reference to the value exists.
            let result = f(unsafe { &mut *self.value.get() });
            self.locked.store(false, Release);
            // SAFETY: `saved` is from the `mask_interrupts` above.
            unsafe { host.restore_interrupts(saved) };
            result
        }
    }
}

/// Runs `f` when the result is dropped, on return or on unwinding.
pub(crate) fn defer(f: impl FnMut()) -> impl Drop {
    struct Defer<F: FnMut()>(F);
    impl<F: FnMut()> Drop for Defer<F> {
        fn drop(&mut self) {
            (self.0)();
        }
    }
    Defer(f)
}

pub(crate) fn try_arc<T>(value: T) -> Result<Arc<T>, Error> {
    Arc::try_new(value).map_err(|_| Error::NoMemory)
}

pub(crate) fn try_box<T>(value: T) -> Result<Box<T>, Error> {
    let layout = Layout::new::<T>();
    if layout.size() == 0 {
        return Ok(Box::new(value));
    }
    // SAFETY: the size is not zero.
    let memory = NonNull::new(unsafe { alloc(layout) }.cast::<T>()).ok_or(Error::NoMemory)?;
    // SAFETY: the global allocator gave this memory for `T`'s layout, as `Box` requires.
    unsafe {
        memory.write(value);
        Ok(Box::from_raw(memory.as_ptr()))
    }
}

pub(crate) fn try_string(text: &str) -> Result<String, Error> {
    let mut copy = String::new();
    copy.try_reserve_exact(text.len())
        .map_err(|_| Error::NoMemory)?;
    copy.push_str(text);
    Ok(copy)
}

/// Makes room for one more element.
pub(crate) fn try_grow<T>(list: &mut Vec<T>) -> Result<(), Error> {
    list.try_reserve(1).map_err(|_| Error::NoMemory)
}
