//! A driver for Intel's 82540EM, which is QEMU's `e1000`. `docs/network.md` walks through it.

#![no_std]

extern crate alloc;

mod card;
mod descriptor;
mod driver;
mod error;
mod rings;
mod stack;

pub use driver::E1000;
pub use error::Error;
pub use stack::{Arrival, Departure};
