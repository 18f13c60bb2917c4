#![doc = include_str!("../README.md")]

mod checker;
mod device;
mod finding;
mod iommu;
mod machine;
pub mod nvme;
mod platform;
#[doc(hidden)]
pub mod report;
mod shared_ram;
mod site;
mod spec;
mod trace;

pub use device::{DeviceModel, Dma, Fault};
pub use finding::{Finding, Kind};
pub use machine::{Machine, MachineBuilder, on_every_machine};
pub use site::blame;
pub use spec::{Spec, SpecError};
pub use trace::Trace;
