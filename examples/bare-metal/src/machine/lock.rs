//! With one CPU, masking interrupts is a lock.

use core::cell::RefCell;

use super::board::cpu::{mask_interrupts, restore_interrupts};

pub fn masked<T>(work: impl FnOnce() -> T) -> T {
    let saved = mask_interrupts();
    let result = work();
    // SAFETY: it is as it was.
    unsafe { restore_interrupts(saved) };
    result
}

/// A value that threads and interrupt handlers share.
pub struct Masked<T>(RefCell<T>);

// SAFETY: `with` is the only way in, and nothing else runs during it.
unsafe impl<T: Send> Sync for Masked<T> {}

impl<T> Masked<T> {
    pub const fn new(value: T) -> Self {
        Self(RefCell::new(value))
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        masked(|| work(&mut self.0.borrow_mut()))
    }
}
