//! The rules for devices in another process, of whose accesses only the starts are seen.

pub(crate) mod coherent;
pub(crate) mod reads;
