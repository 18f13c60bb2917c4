#![cfg(target_os = "linux")]
#![doc = include_str!("../README.md")]

mod address;
mod container;
mod decoding;
mod device;
mod error;
mod group;
mod info;
mod interrupt;
mod ioctl;
mod pages;
mod platform;
mod region;
mod registered;

pub use address::PciAddress;
pub use device::{OpenOptions, PciDevice};
pub use error::Error;
pub use registered::Registered;
