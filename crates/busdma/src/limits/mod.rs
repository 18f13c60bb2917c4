//! What a chain of tags allows, and the most that one load under it can need.

mod fold;
mod reach;
mod worst_case;

pub(crate) use fold::{Limits, Sizes};
pub(crate) use reach::{Filter, Reach};
pub(crate) use worst_case::{Demand, WorstCase};
