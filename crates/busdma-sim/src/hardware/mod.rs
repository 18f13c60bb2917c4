//! The simulated hardware: memory, the IOMMU, and what a device finds at a bus address.
//!
//! It moves bytes, and knows nothing of mistakes.

mod area;
pub(crate) mod decoder;
pub(crate) mod event;
pub(crate) mod frames;
pub(crate) mod gateway;
pub(crate) mod iommu;
pub(crate) mod layout;
pub(crate) mod memory;
pub(crate) mod pieces;
pub(crate) mod poll;
pub(crate) mod shared_ram;
pub(crate) mod view;
