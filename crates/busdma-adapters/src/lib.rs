#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

#[cfg(any(feature = "dma-api", feature = "virtio-drivers"))]
mod common;
#[cfg(feature = "dma-api")]
pub mod dma_api;
#[cfg(feature = "mmio-api")]
pub mod mmio_api;
#[cfg(feature = "pool-locks")]
mod pool_locks;
#[cfg(feature = "rdif-block")]
pub mod rdif_block;
#[cfg(feature = "virtio-drivers")]
pub mod virtio;
