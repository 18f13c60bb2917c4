//! An NVMe 1.4 controller with one namespace, up to four pairs of I/O queues, and an interrupt line or
//! four vectors.
//!
//! It runs commands when their doorbell is rung, and posts each batch's completions in reverse order.
//! It has Read, Write and Flush; and Identify, the queue commands and the Number of Queues feature. Other
//! commands are invalid, even mandatory ones such as Abort. An impossible doorbell is a fatal error.
//! It shares no code with the driver, so that each checks the other.

mod admin;
mod command;
mod controller;

mod io;
mod prp;
mod queues;
mod registers;

pub use controller::Controller;
