#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

#[cfg(feature = "virtio-drivers")]
pub mod virtio;
