//! The running machine. It takes the driver's calls and the devices' accesses under one lock, has the
//! [hardware](crate::hardware) carry them out, and tells the [checker](crate::checker) of each.

pub(crate) mod accesses;
mod barriers;
mod calls;
mod external;
mod keep_going;
mod loads;
pub(crate) mod platform;
pub(crate) mod state;
mod syncs;
mod verdict;
