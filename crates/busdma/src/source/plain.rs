//! Ordinary pointers to plain data, as sources of one fragment.

use alloc::{boxed::Box, string::String, sync::Arc, vec::Vec};
use core::{iter, ptr};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{
    buffer::{Buffer, BufferMut},
    fragment::{Fragment, source},
};

fn items<T>(start: *const T, count: usize) -> iter::Once<Fragment> {
    iter::once(Fragment::new(start.cast(), count * size_of::<T>()))
}

fn readable<T: ?Sized>(value: &T) -> iter::Once<Fragment> {
    items(ptr::from_ref(value).cast::<u8>(), size_of_val(value))
}

/// The size is taken first: a later shared borrow would end the pointer's right to write.
fn writable<T: ?Sized>(value: &mut T) -> iter::Once<Fragment> {
    let len = size_of_val(value);
    items(ptr::from_mut(value).cast::<u8>(), len)
}

source!([T: IntoBytes + Immutable + ?Sized] &T, |it| readable::<T>(it));
source!([T: IntoBytes + Immutable + ?Sized] Arc<T>, |it| readable::<T>(it));
source!([] String, |it| readable::<str>(it));
source!([T: IntoBytes + Immutable + ?Sized] &mut T, |it| writable::<T>(it));
source!([T: IntoBytes + Immutable + ?Sized] Box<T>, |it| writable::<T>(it));
source!([T: IntoBytes + Immutable] Vec<T>, |it| items(it.as_mut_ptr(), it.len()));

// SAFETY: the bytes live for ever, and `Immutable` rules out changes through other references.
unsafe impl<T: IntoBytes + Immutable + ?Sized> Buffer for &'static T {}
// SAFETY: the bytes are on the heap, and cannot change while this handle shares them.
unsafe impl<T: IntoBytes + Immutable + ?Sized + 'static> Buffer for Arc<T> {}
// SAFETY: the bytes are on the heap, and ours alone.
unsafe impl Buffer for String {}
// SAFETY: the bytes live for ever, and are ours alone.
unsafe impl<T: IntoBytes + Immutable + ?Sized> Buffer for &'static mut T {}
// SAFETY: the bytes are on the heap, and ours alone.
unsafe impl<T: IntoBytes + Immutable + ?Sized + 'static> Buffer for Box<T> {}
// SAFETY: the bytes are on the heap, and ours alone. A slice gives no way to reallocate.
unsafe impl<T: IntoBytes + Immutable + 'static> Buffer for Vec<T> {}

// SAFETY: the pointer allows writing, and any bytes are a valid `T`.
unsafe impl<T: FromBytes + IntoBytes + Immutable + ?Sized> BufferMut for &'static mut T {}
// SAFETY: the box owns the bytes, its pointer allows writing, and any bytes are a valid `T`.
unsafe impl<T: FromBytes + IntoBytes + Immutable + ?Sized + 'static> BufferMut for Box<T> {}
// SAFETY: the vector owns the bytes, its pointer allows writing, and any bytes are a valid `T`.
unsafe impl<T: FromBytes + IntoBytes + Immutable + 'static> BufferMut for Vec<T> {}

#[cfg(feature = "bytes")]
mod shared_bytes {
    use bytes::{Bytes, BytesMut};

    use super::{Buffer, BufferMut, readable, source, writable};

    source!([] Bytes, |it| readable::<[u8]>(it));
    source!([] BytesMut, |it| writable::<[u8]>(it));

    // SAFETY: a `Bytes` points at memory that stays put and unchanged while the handle lives.
    unsafe impl Buffer for Bytes {}
    // SAFETY: a `BytesMut` has its part of a heap buffer to itself.
    unsafe impl Buffer for BytesMut {}
    // SAFETY: that part is plain bytes, and its pointer comes from a mutable borrow.
    unsafe impl BufferMut for BytesMut {}
}

#[cfg(feature = "embedded-dma")]
pub use embedded::{EmbeddedRead, EmbeddedWrite};

#[cfg(feature = "embedded-dma")]
mod embedded {
    use embedded_dma::{ReadBuffer, WriteBuffer};
    use zerocopy::{FromBytes, IntoBytes};

    use super::{Buffer, BufferMut, items, source};

    /// An `embedded-dma` buffer that the device reads.
    #[derive(Debug)]
    pub struct EmbeddedRead<B>(pub B);

    /// An `embedded-dma` buffer that the device writes.
    #[derive(Debug)]
    pub struct EmbeddedWrite<B>(B);

    impl<B: WriteBuffer<Word: FromBytes>> EmbeddedWrite<B> {
        /// Fills `buffer` with zeros. It may be uninitialised, and a device may be shown its bytes.
        pub fn zeroed(buffer: B) -> Self {
            let mut this = Self(buffer);
            // SAFETY: `WriteBuffer` lets its words be written, and any bytes are a valid word.
            unsafe {
                let (start, words) = this.0.write_buffer();
                start.write_bytes(0, words);
            }
            this
        }

        /// The buffer, between transfers.
        pub fn get_ref(&self) -> &B {
            &self.0
        }

        /// The buffer.
        pub fn into_inner(self) -> B {
            self.0
        }
    }

    source!([B: ReadBuffer] EmbeddedRead<B>, |it| {
        // SAFETY: a loaded buffer is out of reach, so none of its `&mut` methods can be called.
        let (start, words) = unsafe { it.0.read_buffer() };
        items(start, words)
    });
    source!([B: WriteBuffer] EmbeddedWrite<B>, |it| {
        // SAFETY: a loaded buffer is out of reach, so its only `&mut` method that can be called is this
        // one, which the trait allows.
        let (start, words) = unsafe { it.0.write_buffer() };
        items(start, words)
    });

    // SAFETY: `ReadBuffer` promises bytes that stay valid, and in one place, until it is dropped.
    unsafe impl<B: ReadBuffer<Word: IntoBytes> + 'static> Buffer for EmbeddedRead<B> {}
    // SAFETY: `WriteBuffer` promises the same, and `zeroed` has initialised the bytes.
    unsafe impl<B: WriteBuffer<Word: IntoBytes> + 'static> Buffer for EmbeddedWrite<B> {}
    // SAFETY: `WriteBuffer` lets its words be written, and any bytes are a valid word.
    unsafe impl<B: WriteBuffer<Word: FromBytes + IntoBytes> + 'static> BufferMut for EmbeddedWrite<B> {}
}
