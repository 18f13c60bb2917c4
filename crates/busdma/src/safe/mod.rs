//! The safe API: whoever owns a buffer may touch it, and a transfer owns its buffer.

mod buffer;
mod free_list;
mod items;
mod loading;
mod map;
mod memory;
mod objects;
mod transfer;

pub use buffer::{Buffer, BufferMut, DmaBuffer};
pub use loading::Loading;
pub use map::Map;
pub use memory::Memory;
pub use objects::{Object, ObjectPool};
pub use transfer::{Mapped, Transfer};
