//! The safe API: whoever owns a buffer may touch it, and a transfer owns its buffer.

mod buffer;
mod direction;
mod free_list;
mod items;
mod loading;
mod map;
mod memory;
mod objects;
mod packets;
mod slabs;
mod transfer;

pub use buffer::DmaBuffer;
pub use direction::{Bidirectional, DirectionFor, Fill, FromDevice, ToDevice};
pub use loading::Loading;
pub use memory::Memory;
pub use objects::{Object, ObjectPool};
pub use packets::{Packet, PacketPool};
pub use transfer::{Map, Mapped, Transfer};
