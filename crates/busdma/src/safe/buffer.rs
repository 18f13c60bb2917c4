//! A buffer that never bounces.

use core::ptr::NonNull;

use crate::{
    base::Error,
    raw::{MemoryOptions, RawMemory},
    tag::Tag,
};

/// Bytes that are allocated in a tag's reach, so that loading them needs no bounce space.
///
/// Until it is loaded it is an ordinary buffer. For memory that stays shared with the device, see
/// [`Memory`](crate::Memory), and for many small buffers, [`PacketPool`](crate::PacketPool).
#[derive(Debug)]
pub struct DmaBuffer(RawMemory);

impl DmaBuffer {
    /// Allocates `len` zero bytes. It may sleep.
    ///
    /// # Errors
    ///
    /// As for [`RawMemory::new`].
    #[track_caller]
    pub fn new(tag: &Tag, len: usize) -> Result<Self, Error> {
        RawMemory::new(tag, MemoryOptions::new().size(len).zeroed()).map(Self)
    }

    fn bytes(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.0.pointer(), self.0.size())
    }
}

/// Makes a type a loadable slice of bytes.
///
/// The type's `bytes()` must be initialised and writable, stay in place until it is dropped, and be its
/// alone, as must the rest of their cache lines.
macro_rules! dma_bytes {
    ($type:ty) => {
        impl core::ops::Deref for $type {
            type Target = [u8];

            fn deref(&self) -> &[u8] {
                // SAFETY: the bytes are initialised and ours. A device only gets them with the value.
                unsafe { self.bytes().as_ref() }
            }
        }

        impl core::ops::DerefMut for $type {
            fn deref_mut(&mut self) -> &mut [u8] {
                // SAFETY: the bytes are initialised and writable, and `&mut self` keeps others out.
                unsafe { self.bytes().as_mut() }
            }
        }

        $crate::source::source!([] $type, |it| {
            let bytes = $crate::source::Fragment::new(it.bytes().as_ptr().cast(), it.bytes().len());
            // SAFETY: the rest of their cache lines is the value's too, and a transfer owns the value.
            core::iter::once(unsafe { bytes.with_own_lines() })
        });

        // SAFETY: the bytes are initialised, the value's alone, and in place until it is dropped.
        unsafe impl $crate::source::Buffer for $type {}
        // SAFETY: they are writable, and plain bytes.
        unsafe impl $crate::source::BufferMut for $type {}
    };
}
pub(super) use dma_bytes;

// DMA memory is whole cache lines, `new` zeroes it, and only our drop frees it.
dma_bytes!(DmaBuffer);
