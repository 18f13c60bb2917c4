//! The manual page's statements, on a machine that the tests lay out page by page.

mod aliasing;
mod deferral;
mod fragmentation;
mod iommu;
mod items;
mod loads;
mod memory;
mod packets;
mod panics;
mod port;
mod properties;
#[path = "../rig/mod.rs"]
mod rig;
mod safe;
mod soak;
mod sources;
mod sync;
mod tags;
mod untrusted;
