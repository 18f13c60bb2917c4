//! Devices in another process, which work on a shared file.
//!
//! Two things tell of their accesses. A gateway reports *sightings*: the address at which each access
//! starts, but not its length, and seldom its direction. And a change in the file is a write.
//!
//! Both are taken in before every call that changes what a device may do. A sighting is recorded before
//! its access is made, so it is judged by the state that held at that time.

mod catch_up;
pub(super) mod outside;
mod sightings;
mod writes;
