//! One driver at a time.

use alloc::sync::Arc;
use core::{
    fmt,
    ops::Deref,
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Release},
    },
};

use crate::{Device, DeviceError};

/// Where a [`Device`] keeps whether it is [`Claimed`].
#[derive(Debug, Default)]
pub struct Ownership(AtomicBool);

impl Ownership {
    /// Not claimed.
    pub const fn new() -> Self {
        Self(AtomicBool::new(false))
    }
}

/// A device that has one driver, until this is dropped.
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
        match device.ownership().0.swap(true, Acquire) {
            true => Err(DeviceError::Busy),
            false => Ok(Self(device)),
        }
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
        self.0.ownership().0.store(false, Release);
    }
}

impl fmt::Debug for Claimed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claimed").finish_non_exhaustive()
    }
}
