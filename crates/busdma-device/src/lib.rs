#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod claim;
mod device;
mod interrupt;
mod mmio;
#[cfg(feature = "pci")]
mod pci;
mod registers;
mod signal;

pub use claim::{Claimed, Ownership};
pub use device::{Device, DeviceError, InterruptHandler, InterruptKind, PciInterrupt};
pub use interrupt::Interrupt;
pub use mmio::Mmio;
pub use registers::{Registers, Width};
#[cfg(feature = "pci")]
pub use {pci::Pci, pci_types};
