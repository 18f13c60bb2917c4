//! What the adapters share.

mod cells;
mod mappings;
mod table;

use busdma::Tag;

pub(crate) use self::{
    cells::Installed,
    mappings::{Backing, IDLE_BYTES, IDLE_ENTRIES, Mappings},
    table::Key,
};
#[cfg(feature = "virtio-drivers")]
pub(crate) use self::{cells::Locked, mappings::Entry};

pub(crate) fn longest_segment(tag: &Tag) -> usize {
    let boundary = usize::try_from(tag.boundary()).ok().filter(|&it| it != 0);
    (tag.max_size().min(tag.max_segment_size())).min(boundary.unwrap_or(usize::MAX))
}
