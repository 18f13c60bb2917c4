#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod admin;
mod command;
mod controller;
mod driver;
mod error;
mod heap;
mod host;
mod interrupt;
mod io;
mod lifetime;
mod options;
mod queue;
mod request;
mod rings;
mod slot;
#[cfg(feature = "kthread")]
mod threads;
mod worker;

pub use admin::Identity;
pub use driver::Nvme;
pub use error::{Error, Failed};
pub use host::Timer;
pub use options::Options;
pub use queue::{Pending, Queue};
