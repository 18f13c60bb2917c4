#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;
#[cfg(all(test, loom))]
extern crate std;

mod address;
mod bus;
#[cfg(feature = "kthread")]
mod callback_thread;
mod counters;
mod direction;
mod engine;
mod error;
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
pub use counters::Counters;
pub use direction::{Bidirectional, Direction, DirectionFor, FromDevice, ToDevice};
pub use error::{Errno, Error, Rejected};
pub use safe::{
    Buffer, BufferMut, DmaBuffer, Loading, Map, Mapped, Memory, Object, ObjectPool, Transfer,
};
pub use tag::{Tag, TagBuilder, TagId};
