#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod admin;
mod command;
mod controller;
mod driver;
mod error;
mod heap;
mod io;
mod options;
mod queue;
mod request;
mod shared;
mod signal;

pub use admin::Identity;
pub use driver::{Nvme, Pending};
pub use error::{Error, Failed};
pub use options::Options;
