//! The manual page's statements, on a machine that the tests lay out page by page.

mod aliasing;
mod confidential;
mod cuts;
mod deferral;
mod fragmentation;
mod growth;
mod iommu;
mod isolation;
mod items;
mod loads;
mod lock;
mod memory;
mod packets;
mod panics;
mod port;
mod properties;
#[path = "../rig/mod.rs"]
mod rig;
mod safe;
mod sharing;
mod short_writes;
mod soak;
mod sources;
mod space;
mod sync;
mod tags;
mod untrusted;
