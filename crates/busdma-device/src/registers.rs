//! Reading and writing a device's registers.

use core::ptr::NonNull;

use crate::DeviceError;

/// The size of one access.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Width {
    /// 8 bits.
    U8 = 1,
    /// 16 bits.
    U16 = 2,
    /// 32 bits.
    U32 = 4,
    /// 64 bits.
    U64 = 8,
}

impl Width {
    /// The size in bytes.
    #[inline]
    pub const fn bytes(self) -> usize {
        self as usize
    }

    /// What a read gives when nothing answers.
    #[inline]
    pub const fn all_ones(self) -> u64 {
        u64::MAX >> (64 - 8 * self.bytes())
    }

    /// Whether an access at `offset` is aligned, and lies within a block of `size` bytes.
    #[inline]
    pub const fn fits(self, offset: usize, size: usize) -> bool {
        offset.is_multiple_of(self.bytes()) && offset < size && size - offset >= self.bytes()
    }
}

macro_rules! sized_accessors {
    ($($read:ident $write:ident $type:ident $width:ident;)*) => {$(
        #[doc = concat!("[`read`](Self::read) of a `", stringify!($type), "`.")]
        #[inline]
        #[track_caller]
        fn $read(&self, offset: usize) -> $type {
            self.read(offset, Width::$width) as $type
        }

        #[doc = concat!("[`write`](Self::write) of a `", stringify!($type), "`.")]
        ///
        /// # Safety
        ///
        /// As for `write`.
        #[inline]
        #[track_caller]
        unsafe fn $write(&self, offset: usize, value: $type) {
            // SAFETY: any DMA that the write starts stays in loaded memory, as this function requires.
            unsafe { self.write(offset, Width::$width, value.into()) }
        }
    )*};
}

/// A block of little-endian registers.
///
/// As on PCI, an access that nothing answers reads all ones and writes nothing: one that is out of
/// range or misaligned, or to a device that has gone.
#[doc(alias = "bus_space")]
pub trait Registers: Send + Sync {
    /// The size of the block in bytes.
    fn size(&self) -> usize;

    /// Reads a register. Nothing that it returns can be trusted.
    #[track_caller]
    fn read(&self, offset: usize, width: Width) -> u64;

    /// Writes a register.
    ///
    /// # Safety
    ///
    /// This is how a device is told to do DMA. Whatever the write starts must touch only memory that
    /// is loaded for this device, in the mapping's direction, and only while the device has it.
    #[track_caller]
    unsafe fn write(&self, offset: usize, width: Width, value: u64);

    /// The block's address, for a driver that makes its own volatile accesses. It is the same at each
    /// call, and serves for as long as `self` lives.
    ///
    /// # Errors
    ///
    /// [`DeviceError::Unsupported`] if the block is not mapped, as I/O ports are not.
    #[doc(alias = "rman_get_virtual")]
    fn pointer(&self) -> Result<NonNull<u8>, DeviceError> {
        Err(DeviceError::Unsupported("pointer to these registers"))
    }

    sized_accessors! {
        read8 write8 u8 U8;
        read16 write16 u16 U16;
        read32 write32 u32 U32;
        read64 write64 u64 U64;
    }
}
