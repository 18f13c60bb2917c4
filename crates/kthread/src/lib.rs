#![cfg_attr(feature = "std", doc = include_str!("../README.md"))]
#![cfg_attr(
    not(feature = "std"),
    doc = "Kernel threads and processes over a [`Host`]. Start at [`Kernel`]."
)]
#![no_std]

extern crate alloc;
#[cfg(any(feature = "std", test))]
extern crate std;

#[cfg(feature = "conformance")]
pub mod conformance;
mod current;
mod error;
mod host;
mod kernel;
#[cfg(all(test, loom))]
mod model;
mod mutex;
mod process;
mod shutdown;
mod sleep;
mod sleep_queue;
mod spawn;
mod startup;
mod state;
#[cfg(feature = "std")]
mod std_host;
mod sync;
mod table;
mod thread;
#[doc(hidden)]
pub mod watch;

pub use current::Current;
pub use error::Error;
pub use host::{Host, Task};
pub use kernel::{Kernel, KernelBuilder};
pub use mutex::{Mutex, MutexGuard, RawMutex};
pub use process::Process;
pub use shutdown::{HandlerId, Priority, ShutdownEvent};
pub use sleep::{Channel, Sleep};
pub use spawn::{Start, ThreadBuilder};
pub use startup::{Daemon, Order, Slot, Subsystem};
pub use state::{Exit, Listing, Observer, Reason, State};
#[cfg(feature = "std")]
pub use std_host::{StdHost, current, exit, holds_mutex, suspend_check};
pub use thread::Thread;

#[cfg(feature = "linkme")]
#[doc(hidden)]
pub use startup::linked as __linked;
