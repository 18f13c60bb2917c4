#![doc = include_str!("../README.md")]
#![cfg(target_os = "linux")]

mod board;
mod device;
mod error;
mod interrupts;
mod iommu;
mod mailbox;
mod pci;
mod process;
mod protocol;
mod qemu;
mod ram;
mod trace;
mod window;

pub use error::Error;
pub use qemu::Qemu;
