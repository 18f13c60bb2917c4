//! The adapters, on the simulated machines. A finding fails the test.

mod dma_api;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod published;
mod virtio;
