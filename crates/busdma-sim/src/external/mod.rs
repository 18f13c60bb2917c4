//! What `busdma-qemu` needs of a machine. It is no part of the stable interface.

mod vectors;

pub use crate::hardware::gateway::{FRAME, GATEWAY_MEMORY, Gateway, Sighting};
pub use crate::pointer::with_pointer;
pub use vectors::{REPEAT_INTERVAL, Vectors};
