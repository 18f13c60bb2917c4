//! The words that every layer uses: addresses, directions and errors.

mod address;
mod direction;
mod error;

pub use address::{BusAddr, PhysAddr, Segment};
pub use direction::{Direction, SyncOps};
pub use error::{BounceSpace, Errno, Error, Rejected};
