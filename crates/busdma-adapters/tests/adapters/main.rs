//! The adapters, on the simulated machines. A finding fails the test.

mod dma_api;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod kernel;
mod published;
mod virtio;
