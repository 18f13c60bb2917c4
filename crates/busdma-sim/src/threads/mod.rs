//! Mistakes with threads and mutexes. What is public here is for the C library, and is not a stable
//! interface.
//!
//! Mutexes and threads belong to the program and not to a machine, so one record covers them all. A
//! finding goes to the machine that its thread is taken to work for.

#[cfg(target_os = "linux")]
mod aborts;
mod activity;
mod deadlock;
mod events;
mod lock;
mod machines;
mod order;
#[cfg(target_os = "linux")]
mod scheduler;
mod watchdog;
mod witness;

pub use activity::{during, end_holds_within, waiters_for};
pub use events::leaving;
pub use lock::{ForeignMutex, Style};
pub(crate) use machines::Judge;
pub use machines::answer_for_every_thread;
pub(crate) use watchdog::Watch;
pub(crate) use witness::check_may_sleep;
pub use witness::{in_handler, lock_ended, locked, unlocking};
