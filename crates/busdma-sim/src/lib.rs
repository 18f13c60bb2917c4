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
mod ranges;
#[doc(hidden)]
pub mod report;
mod shared_ram;
mod site;
mod spec;
mod stack;
#[doc(hidden)]
pub mod threads;
mod trace;
mod valgrind;

pub use checker::Fault;
pub use device::{Configuration, DeviceModel, Dma};
pub use finding::{Finding, Kind, Severity};
pub use machine::{Machine, MachineBuilder, on_every_machine};
pub use site::blame;
pub use spec::{Spec, SpecError};
pub use trace::Trace;
pub use valgrind::restart_under_valgrind;
