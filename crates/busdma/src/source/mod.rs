//! Everything that can be loaded, as lists of [`Fragment`]s.
//!
//! | Manual page | Source |
//! |---|---|
//! | A buffer | A reference, `Box`, `Vec` or `Arc` of plain data, or one [`Fragment`] |
//! | An mbuf chain | [`Chain`], or a pair of sources |
//! | A uio | [`IoVector`] |
//! | A bio | [`BlockRequest`] |
//! | A CCB | [`CcbData`] |
//!
//! For a type of your own, implement [`Source`]; and [`Buffer`], for the safe API.

pub(crate) mod buffer;
mod compose;
mod fragment;
mod plain;
mod requests;

pub(crate) use buffer::{Buffer, BufferMut};
pub use compose::{Chain, Part};
pub use fragment::Fragment;
pub(crate) use fragment::Place;
#[cfg(feature = "embedded-dma")]
pub use plain::{EmbeddedRead, EmbeddedWrite};
pub use requests::{BlockRequest, CcbData, IoVector, Pages};

/// Something that can say where its bytes are.
pub trait Source {
    /// The bytes, in order. Empty fragments are skipped.
    ///
    /// A load may ask several times, and should get the same answer. It may ask in an interrupt
    /// handler.
    fn fragments(&mut self) -> impl Iterator<Item = Fragment>;
}

/// The length of all of a source's fragments, or `usize::MAX` if that overflows.
pub fn total_len(source: &mut impl Source) -> usize {
    let lengths = source.fragments().map(|fragment| fragment.len());
    lengths.fold(0, usize::saturating_add)
}
