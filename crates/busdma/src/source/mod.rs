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
pub use fragment::{Fragment, Source, total_len};
pub(crate) use fragment::{Space, source, sum_of_lengths};
#[cfg(feature = "embedded-dma")]
pub use plain::{EmbeddedRead, EmbeddedWrite};
pub use requests::{BlockRequest, CcbData, IoVector, Pages};
