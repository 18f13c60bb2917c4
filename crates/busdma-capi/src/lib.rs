#![doc = include_str!("../README.md")]
#![cfg_attr(not(feature = "std"), no_std)]

// The headers state each exported function's contract, and that contract is what every "the header"
// in a safety comment means. A pointer that may be NULL, and is otherwise valid, is an
// `Option<&T>`. The functions are `extern "C"`, so a panic aborts and never reaches C.

extern crate alloc;

mod abi;
mod dma;
#[cfg(not(feature = "std"))]
mod freestanding;
#[cfg(feature = "std")]
mod hosted;
mod threads;

// Both have the same items for the rest of the crate to use.
#[cfg(not(feature = "std"))]
use freestanding as system;
#[cfg(feature = "std")]
use hosted as system;
