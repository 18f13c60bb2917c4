//! The adapters, on the simulated machines. A finding fails the test.

mod dma_api;
#[cfg(target_os = "linux")]
mod transport;
#[cfg(target_os = "linux")]
mod virtio;
