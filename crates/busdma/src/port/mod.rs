//! What a kernel implements: a [`Platform`], and an [`Iommu`] if it has one.
//!
//! Give them to [`Bus::builder`](crate::Bus::builder), and hand the bus's tag to drivers. A kernel that
//! maps its memory linearly takes [`LinearPlatform`]. Any other can still use [`Cache`].

mod arch;
mod barrier;
mod cache;
#[cfg(feature = "conformance")]
pub mod conformance;
mod iommu;
mod linear;
mod memory;
mod platform;
mod ranges;

pub use barrier::barrier;
pub use cache::{Cache, Lines};
pub use iommu::Iommu;
pub use linear::{LinearPlatform, LinearPlatformBuilder};
pub(crate) use memory::Usable;
pub use memory::{Caching, MemoryRequest, Region};
pub use platform::{AddressSpace, CacheOp, Platform, Run};
pub(crate) use platform::{allocate, locked};
pub(crate) use ranges::Ranges;
