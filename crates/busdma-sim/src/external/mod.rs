//! What `busdma-qemu` needs of a machine. It is no part of the stable interface.

mod gateway;
mod vectors;

pub use crate::pointer::with_pointer;
pub use gateway::{FRAME, GATEWAY_MEMORY, Gateway, Sighting};
pub use vectors::{REPEAT_INTERVAL, Vectors};
