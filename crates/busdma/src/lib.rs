#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;
#[cfg(all(test, loom))]
extern crate std;

mod address;
mod bus;
mod counters;
mod direction;
mod engine;
mod error;
mod iova;
mod limits;
mod map;
#[cfg(all(test, loom))]
mod model;
pub mod observe;
mod pool;
pub mod port;
pub mod raw;
mod safe;
pub mod source;
mod support;
mod tag;

pub use address::{BusAddr, PhysAddr, Segment};
pub use bus::{Bus, BusBuilder};
pub use counters::{BounceSpace, Counters};
pub use direction::Direction;
pub use error::{Errno, Error, Rejected};
pub use limits::TagId;
pub use safe::{
    Bidirectional, DirectionFor, DmaBuffer, Fill, FromDevice, Loading, Map, Mapped, Memory, Object,
    ObjectPool, Packet, PacketPool, ToDevice, Transfer,
};
pub use source::buffer::{Buffer, BufferMut};
pub use tag::{Tag, TagBuilder};
