//! The rules for one load. Each keeps its own state, and knows nothing of the others.

pub(crate) mod cache_lines;
pub(crate) mod cpu;
pub(crate) mod rule;
pub(crate) mod sighted;
pub(crate) mod syncs;
