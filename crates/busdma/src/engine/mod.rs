//! The one engine behind every load: fragments, to physical runs, to segments.
//!
//! [`short`] handles the common loads in a single pass. Anything else is first planned with no
//! resources, which tells what it needs or why it fails; then it is walked again, with them.

mod direct;
mod in_place;
pub(crate) mod iova;
mod load;
mod packer;
mod short;
mod translated;
mod walk;

pub(crate) use load::{Plan, Progress, Request};
pub(crate) use short::{Engine, NoShortPaths, ShortPaths};
