#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod claim;
mod device;
mod mmio;
mod registers;

pub use claim::{Claimed, Ownership};
pub use device::{Device, DeviceError, InterruptHandler, InterruptKind};
pub use mmio::Mmio;
pub use registers::{Registers, Width};
