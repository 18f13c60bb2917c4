#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod admin;
mod command;
mod controller;
mod driver;
mod error;
mod io;
mod queue;
mod request;
mod signal;

pub use admin::Identity;
pub use driver::{Nvme, Options, Pending};
pub use error::{Error, Failed};
