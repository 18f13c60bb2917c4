#![doc = include_str!("../README.md")]

mod checker;
mod device;
#[doc(hidden)]
pub mod external;
mod finding;
mod iommu;
mod layout;
mod machine;
mod memory;
pub mod nvme;
mod platform;
mod pointer;
#[doc(hidden)]
pub mod report;
mod shared_ram;
mod site;
mod spec;
mod stack;
mod trace;

pub use checker::Fault;
pub use device::{Configuration, DeviceModel, Dma};
pub use finding::{Finding, Kind, Severity};
pub use machine::{Machine, MachineBuilder, on_every_machine};
pub use site::blame;
pub use spec::{Spec, SpecError};
pub use trace::Trace;
