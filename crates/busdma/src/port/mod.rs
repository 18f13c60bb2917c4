//! What a kernel implements: a [`Platform`], and an [`Iommu`] if it has one.
//!
//! Give them to [`Bus::builder`](crate::Bus::builder), and hand the bus's tag to drivers. A kernel that
//! maps its memory linearly takes [`LinearPlatform`]. Any other can still use [`Cache`].

mod arch;
#[cfg(feature = "conformance")]
pub mod conformance;
mod iommu;
mod linear;
mod lock;
mod memory;
mod platform;

pub use arch::{Cache, Lines, barrier};
pub use iommu::Iommu;
pub use linear::{LinearPlatform, LinearPlatformBuilder};
pub(crate) use lock::Lock;
pub(crate) use memory::Usable;
pub use memory::{Caching, MemoryRequest, Region};
pub use platform::{AddressSpace, CacheOp, Platform, Run};
