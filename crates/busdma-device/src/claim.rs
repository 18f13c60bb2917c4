//! One driver at a time.

use alloc::sync::Arc;
use core::{
    fmt,
    ops::Deref,
    sync::atomic::{
        AtomicUsize,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use crate::{Device, DeviceError};

/// Where a [`Device`] keeps whether it is [`Claimed`].
#[derive(Debug, Default)]
pub struct Ownership(
    /// How many values share the claim.
    AtomicUsize,
);

impl Ownership {
    /// Not claimed.
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }
}

/// A device that has one driver, until this and its [`Interrupt`](crate::Interrupt)s are dropped.
///
/// A driver with a safe interface claims its device before it writes a register. Otherwise two
/// instances could ring each other's doorbells, and so run old commands on freed buffers.
pub struct Claimed(Arc<dyn Device>);

impl Claimed {
    /// Becomes the device's driver.
    ///
    /// # Errors
    ///
    /// [`DeviceError::Busy`] if it has one.
    pub fn new(device: Arc<dyn Device>) -> Result<Self, DeviceError> {
        match device
            .ownership()
            .0
            .compare_exchange(0, 1, Acquire, Relaxed)
        {
            Ok(_) => Ok(Self(device)),
            Err(_) => Err(DeviceError::Busy),
        }
    }

    /// Another part of the same driver.
    pub(crate) fn share(&self) -> Self {
        self.ownership().0.fetch_add(1, Relaxed);
        Self(self.0.clone())
    }
}

impl Deref for Claimed {
    type Target = dyn Device;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Drop for Claimed {
    fn drop(&mut self) {
        self.ownership().0.fetch_sub(1, Release);
    }
}

impl fmt::Debug for Claimed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claimed").finish_non_exhaustive()
    }
}
