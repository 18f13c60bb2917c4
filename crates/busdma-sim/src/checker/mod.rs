//! The checker: what is known of each tag, map and load, and the rules that judge it.
//!
//! It learns of the hardware's work from [events](crate::hardware::event), and takes no lock of the machine's.

pub(crate) mod failure;
pub(crate) mod help;
pub(crate) mod leaks;
pub(crate) mod load;
pub(crate) mod log;
pub(crate) mod mapping;
pub(crate) mod records;
pub(crate) mod rules;
pub(crate) mod strays;
pub(crate) mod write_order;
