//! The whole port: busdma's `Platform` on ArceOS's memory, and kthread's `Host` on its scheduler.

mod host;
mod platform;
mod stash;

pub use host::Scheduler;
pub use platform::Memory;
