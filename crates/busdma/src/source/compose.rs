//! Sources made of other sources.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut, Range, RangeBounds};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Buffer, BufferMut, Fragment, Source, total_len};
use crate::{Rejected, support::within};

/// A packet in pieces: an array, vector or slice of sources, one after another.
///
/// For a header and a payload of different types, load a pair.
#[doc(alias("mbuf", "bus_dmamap_load_mbuf"))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chain<C>(pub C);

impl<S: Source, const N: usize> Source for Chain<[S; N]> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.0.iter_mut().flat_map(S::fragments)
    }
}

impl<S: Source> Source for Chain<Vec<S>> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.0.iter_mut().flat_map(S::fragments)
    }
}

impl<S: Source> Source for Chain<&mut [S]> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.0.iter_mut().flat_map(S::fragments)
    }
}

impl<A: Source, B: Source> Source for (A, B) {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.0.fragments().chain(self.1.fragments())
    }
}

/// `None` has no bytes, as in a header that may have a payload.
impl<S: Source> Source for Option<S> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.iter_mut().flat_map(S::fragments)
    }
}

/// A range of bytes within another source, such as the filled part of a packet buffer.
///
/// It dereferences to those bytes, if the source does to its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part<S> {
    whole: S,
    range: Range<usize>,
}

impl<S: Source> Part<S> {
    /// The bytes of `whole` in `range`.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`](crate::Error::OutOfRange), with `whole`.
    pub fn new(mut whole: S, range: impl RangeBounds<usize>) -> Result<Self, Rejected<S>> {
        match within(range, total_len(&mut whole)) {
            Ok(range) => Ok(Self { whole, range }),
            Err(error) => Err(Rejected {
                error,
                value: whole,
            }),
        }
    }

    /// The whole source.
    pub fn into_inner(self) -> S {
        self.whole
    }
}

impl<S: Source> Source for Part<S> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        clip(self.whole.fragments(), self.range.start, self.range.len())
    }
}

impl<S: Deref<Target: IntoBytes + Immutable>> Deref for Part<S> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &(*self.whole).as_bytes()[self.range.clone()]
    }
}

impl<S: DerefMut<Target: FromBytes + IntoBytes + Immutable>> DerefMut for Part<S> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut (*self.whole).as_mut_bytes()[self.range.clone()]
    }
}

/// Leaves out the first `skip` bytes, and all but the next `keep`.
#[inline]
pub(super) fn clip(
    fragments: impl Iterator<Item = Fragment>,
    mut skip: usize,
    mut keep: usize,
) -> impl Iterator<Item = Fragment> {
    fragments.map(move |mut fragment| {
        skip -= fragment.split_off_front(skip).len();
        let kept = fragment.split_off_front(keep);
        keep -= kept.len();
        kept
    })
}

macro_rules! owns_its_buffers {
    ($marker:ident) => {
        // SAFETY: it owns buffers that keep the promise, and its fragments are theirs.
        unsafe impl<B: $marker, const N: usize> $marker for Chain<[B; N]> {}
        // SAFETY: as above.
        unsafe impl<B: $marker> $marker for Chain<Vec<B>> {}
        // SAFETY: as above.
        unsafe impl<A: $marker, B: $marker> $marker for (A, B) {}
        // SAFETY: as above.
        unsafe impl<B: $marker> $marker for Option<B> {}
        // SAFETY: as above, or parts of them.
        unsafe impl<B: $marker> $marker for Part<B> {}
    };
}

owns_its_buffers!(Buffer);
owns_its_buffers!(BufferMut);
