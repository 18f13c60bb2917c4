#![doc = include_str!("../README.md")]

mod checker;
mod cpu;
mod device;
#[doc(hidden)]
pub mod external;
mod finding;
mod hardware;
#[doc(hidden)]
pub mod instrumented;
mod machine;
pub mod nvme;
mod pointer;
mod ranges;
#[doc(hidden)]
pub mod report;
mod simulator;
mod site;
mod spec;
mod stack;
mod symbols;
#[doc(hidden)]
pub mod threads;
mod trace;
mod valgrind;

pub use device::{Configuration, DeviceModel, Dma};
pub use finding::{Finding, Kind, Severity};
pub use machine::{Machine, MachineBuilder, on_every_machine};
pub use simulator::accesses::Fault;
pub use site::blame;
pub use spec::{Spec, SpecError};
pub use trace::Trace;
pub use valgrind::restart_under_valgrind;
