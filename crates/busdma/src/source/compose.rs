//! Sources made of other sources.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut, Range, RangeBounds};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{
    buffer::{Buffer, BufferMut},
    fragment::{Source, source, total_len},
};
use crate::{base::Rejected, support::within};

/// A packet in pieces: an array, vector or slice of sources, one after another.
///
/// For a header and a payload of different types, load a pair. An `Option` is a source too, which has
/// no bytes if it is `None`.
#[doc(alias("mbuf", "bus_dmamap_load_mbuf"))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Chain<C>(pub C);

source!([S: Source, const N: usize] Chain<[S; N]>, |it| it.0.iter_mut().flat_map(S::fragments));
source!([S: Source] Chain<Vec<S>>, |it| it.0.iter_mut().flat_map(S::fragments));
source!([S: Source] Chain<&mut [S]>, |it| it.0.iter_mut().flat_map(S::fragments));
source!([A: Source, B: Source] (A, B), |it| it.0.fragments().chain(it.1.fragments()));
source!([S: Source] Option<S>, |it| it.iter_mut().flat_map(S::fragments));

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

source!([S: Source] Part<S>, |it| {
    let (mut skip, mut keep) = (it.range.start, it.range.len());
    it.whole.fragments().map(move |mut fragment| {
        skip -= fragment.split_off_front(skip).len();
        let kept = fragment.split_off_front(keep);
        keep -= kept.len();
        kept
    })
});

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

macro_rules! owns_its_buffers {
    ($marker:ident) => {
        // SAFETY: the fragments are those of the array's buffers, which it owns and which have the trait.
        unsafe impl<B: $marker, const N: usize> $marker for Chain<[B; N]> {}
        // SAFETY: the fragments are those of the vector's buffers, which it owns and which have the trait.
        unsafe impl<B: $marker> $marker for Chain<Vec<B>> {}
        // SAFETY: the fragments are those of the two buffers, which it owns and which have the trait.
        unsafe impl<A: $marker, B: $marker> $marker for (A, B) {}
        // SAFETY: it has no fragments, or those of a buffer that it owns and that has the trait.
        unsafe impl<B: $marker> $marker for Option<B> {}
        // SAFETY: the fragments are a fixed part of a buffer that it owns and that has the trait.
        unsafe impl<B: $marker> $marker for Part<B> {}
    };
}

owns_its_buffers!(Buffer);
owns_its_buffers!(BufferMut);
