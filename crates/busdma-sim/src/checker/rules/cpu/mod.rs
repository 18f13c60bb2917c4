//! The rules that follow the CPU's own accesses.

pub(crate) mod early_reads;
pub(crate) mod freed;
pub(crate) mod guards;
pub(crate) mod invalid;
pub(crate) mod read_order;
pub(crate) mod unset;
