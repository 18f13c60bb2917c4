//! Mistakes with threads and mutexes. What is public here is for the C library, and is not a stable
//! interface.
//!
//! Mutexes and threads belong to the program and not to a machine, so one record covers them all. A
//! finding goes to the machine that its thread is taken to work for.

mod activity;
mod deadlock;
#[cfg(target_os = "linux")]
mod endings;
mod events;
mod machines;
#[cfg(target_os = "linux")]
mod scheduler;
mod watchdog;

pub use activity::{ForeignMutex, during, end_holds_within, waiters_for};
pub use events::leaving;
pub use machines::answer_for_every_thread;
pub(crate) use watchdog::Watch;
