//! What the safe API can load.

use core::{
    ops::{Deref, DerefMut},
    slice,
};

use crate::{
    Error, Tag,
    raw::{MemoryOptions, RawMemory},
    source::{Fragment, Source},
};

/// A source that owns its bytes, so that a device may read them for as long as it lives.
///
/// # Safety
///
/// - [`Source::fragments`] describes initialised memory, and the same each time.
/// - That memory stays allocated and in place when the value is moved or forgotten, and when it is
///   used through `Deref` or `DerefMut`.
/// - Nothing changes it except through the value.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not own bytes that stay in place",
    note = "a transfer can be forgotten while the device runs, so it needs a `Vec`, a `Box` or a `'static` reference"
)]
pub unsafe trait Buffer: Source + 'static {}

/// A [`Buffer`] that a device may also write.
///
/// # Safety
///
/// The fragments' pointers allow writing, nothing reads the memory except through the value, and any
/// bytes are valid there.
pub unsafe trait BufferMut: Buffer {}

/// Bytes that are allocated in a tag's reach, so that loading them needs no bounce space.
///
/// If the device writes them and does not snoop the caches, that takes a length of whole cache lines.
///
/// Until it is loaded it is an ordinary buffer. For memory that stays shared with the device, see
/// [`Memory`](crate::Memory).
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
}

impl Deref for DmaBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the memory is initialised and ours. A device only gets it with the whole buffer.
        unsafe { slice::from_raw_parts(self.0.pointer().as_ptr(), self.0.size()) }
    }
}

impl DerefMut for DmaBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { slice::from_raw_parts_mut(self.0.pointer().as_ptr(), self.0.size()) }
    }
}

impl Source for DmaBuffer {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        core::iter::once(Fragment::new(self.0.pointer().as_ptr(), self.0.size()))
    }
}

// SAFETY: the memory is ours alone, and is freed only by our drop.
unsafe impl Buffer for DmaBuffer {}
// SAFETY: as above, and it is plain bytes.
unsafe impl BufferMut for DmaBuffer {}
