//! Registers that are mapped into the address space.

mod access;

use core::ptr::NonNull;

use self::access::{Word, order_against_memory};
use crate::{DeviceError, Registers, Width};

/// Memory-mapped [`Registers`].
///
/// Each access is one plain load or store, which a hypervisor can emulate. A 32-bit CPU makes two for 64
/// bits, the low half first. Writes made under a lock reach the device in the order that the lock gave.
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
    #[inline]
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
        let value = unsafe {
            match width {
                Width::U8 => u8::load(register).into(),
                Width::U16 => u16::from_le(Word::load(register.cast())).into(),
                Width::U32 => u32::from_le(Word::load(register.cast())).into(),
                #[cfg(target_pointer_width = "64")]
                Width::U64 => u64::from_le(Word::load(register.cast())),
                #[cfg(not(target_pointer_width = "64"))]
                Width::U64 => {
                    u64::from(self.read32(offset)) | u64::from(self.read32(offset + 4)) << 32
                }
            }
        };
        order_against_memory();
        value
    }

    #[inline]
    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        let Some(register) = self.register(offset, width) else {
            return;
        };
        order_against_memory();
        // SAFETY: as in `read`, and the caller answers for what the device does.
        unsafe {
            match width {
                Width::U8 => Word::store(register, value as u8),
                Width::U16 => Word::store(register.cast(), (value as u16).to_le()),
                Width::U32 => Word::store(register.cast(), (value as u32).to_le()),
                #[cfg(target_pointer_width = "64")]
                Width::U64 => Word::store(register.cast(), value.to_le()),
                #[cfg(not(target_pointer_width = "64"))]
                Width::U64 => {
                    self.write32(offset, value as u32);
                    self.write32(offset + 4, (value >> 32) as u32);
                }
            }
        }
        order_against_memory();
    }
}
