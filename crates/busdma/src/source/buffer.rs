//! What the safe API can load.

use super::fragment::Source;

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
