//! The manual page's statements, on a machine that the tests lay out page by page.

mod aliasing;
mod cuts;
mod deferral;
mod fairness;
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
mod short_writes;
mod soak;
mod sources;
mod space;
mod sync;
mod tags;
mod untrusted;
