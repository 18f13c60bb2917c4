#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod base;
mod bus;
mod bus_builder;
#[cfg(feature = "kthread")]
mod callback_thread;
mod counters;
mod event;
mod iova;
mod limits;
mod machine;
mod map;
pub mod observe;
mod plan;
mod pool;
pub mod port;
pub mod raw;
mod safe;
mod shared_memory;
pub mod source;
mod support;
mod tag;
mod tag_builder;
mod translation;

pub use base::{BounceSpace, BusAddr, Direction, Errno, Error, PhysAddr, Rejected, Segment};
pub use bus::Bus;
pub use bus_builder::BusBuilder;
pub use counters::Counters;
pub use event::TagId;
pub use safe::{
    Bidirectional, DirectionFor, DmaBuffer, Fill, FromDevice, Loading, Map, Mapped, Memory, Object,
    ObjectPool, Packet, PacketPool, ToDevice, Transfer,
};
pub use source::buffer::{Buffer, BufferMut};
pub use tag::Tag;
pub use tag_builder::TagBuilder;
