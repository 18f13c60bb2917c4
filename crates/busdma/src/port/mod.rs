//! What a kernel implements: a [`Platform`], and an [`Iommu`] if it has one.
//!
//! Give them to [`Bus::builder`](crate::Bus::builder), and hand the bus's tag to drivers.

mod barrier;
mod iommu;
mod memory;
mod platform;

pub use iommu::Iommu;
pub use memory::{Caching, MemoryRequest, Region};
pub use platform::{AddressSpace, CacheOp, Platform, Run};
