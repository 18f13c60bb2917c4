//! Small general parts that know nothing of DMA.

mod array;
mod debug;
mod guard;
mod heap;
mod list;
mod range;
mod range_tree;
mod shape;

pub(crate) use array::Array;
pub(crate) use debug::impl_debug;
pub(crate) use guard::OnDrop;
pub(crate) use heap::{try_arc, try_arc_with, try_box, try_place, try_push, try_vec, try_zeros};
pub(crate) use list::{Link, Linked, List, linked};
pub(crate) use range::{at_most, overlap, resolve, within};
pub(crate) use range_tree::{Node, RangeTree};
pub(crate) use shape::{Shape, align_up};
