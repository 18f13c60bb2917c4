#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod receive;
mod storage;
mod transmit;

pub use receive::ReceiveRing;
pub use transmit::{Posted, TransmitRing};
