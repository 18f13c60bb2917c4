//! Registers that are mapped into the address space.

use core::ptr::NonNull;

use crate::{DeviceError, Registers, Width};

/// Memory-mapped [`Registers`]. A 32-bit CPU splits a 64-bit access as its compiler sees fit.
#[derive(Debug)]
pub struct Mmio {
    base: NonNull<u8>,
    size: usize,
}

// SAFETY: registers are not Rust memory, and any CPU may access them at any time.
unsafe impl Send for Mmio {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mmio {}

impl Mmio {
    /// The `size` bytes at `base`.
    ///
    /// # Safety
    ///
    /// `base` is aligned to 8 bytes. For as long as the result lives, the range is mapped, and
    /// volatile accesses to it from any thread are sound.
    pub const unsafe fn new(base: NonNull<u8>, size: usize) -> Self {
        Self { base, size }
    }

    #[inline]
    fn register(&self, offset: usize, width: Width) -> Option<*mut u8> {
        let fits = width.fits(offset, self.size);
        fits.then(|| self.base.as_ptr().wrapping_add(offset))
    }
}

impl Registers for Mmio {
    fn size(&self) -> usize {
        self.size
    }

    fn pointer(&self) -> Result<NonNull<u8>, DeviceError> {
        Ok(self.base)
    }

    #[inline]
    fn read(&self, offset: usize, width: Width) -> u64 {
        let Some(register) = self.register(offset, width) else {
            return width.all_ones();
        };
        // SAFETY: it is aligned, and within the range that `new` was promised.
        unsafe {
            match width {
                Width::U8 => register.read_volatile().into(),
                Width::U16 => u16::from_le(register.cast::<u16>().read_volatile()).into(),
                Width::U32 => u32::from_le(register.cast::<u32>().read_volatile()).into(),
                Width::U64 => u64::from_le(register.cast::<u64>().read_volatile()),
            }
        }
    }

    #[inline]
    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        let Some(register) = self.register(offset, width) else {
            return;
        };
        // SAFETY: as in `read`, and the caller answers for what the device does.
        unsafe {
            match width {
                Width::U8 => register.write_volatile(value as u8),
                Width::U16 => register
                    .cast::<u16>()
                    .write_volatile((value as u16).to_le()),
                Width::U32 => register
                    .cast::<u32>()
                    .write_volatile((value as u32).to_le()),
                Width::U64 => register.cast::<u64>().write_volatile(value.to_le()),
            }
        }
    }
}
