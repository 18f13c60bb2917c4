//! The explicit API: each operation of the manual page, for drivers that manage buffers themselves.
//!
//! # One user at a time
//!
//! The unsafe methods of a [`RawMap`] take `&self`, because a deferred callback shares the map with
//! the driver. They all ask for *exclusive use*:
//!
//! - No other thread uses the map during the call. From the moment a callback is deferred until it
//!   has returned or been cancelled, that means holding the tag's lock for every use of the map,
//!   dropping it included.
//! - No source, filter, observer or waker that the call runs loads, syncs, unloads or drops the map.
//! - Nothing borrowed from [`RawMap::segments`] or [`RawMap::bounces`] is used after a later load or
//!   unload.

mod memory;

pub use memory::{MemoryOptions, RawMemory};

pub use crate::{
    base::SyncOps,
    map::{Bounce, LoadStatus, MapId, MapState, RawMap},
};
