//! What a program that is compiled to report its own accesses calls. Not a stable interface.

use std::sync::atomic::Ordering::Relaxed;

pub use crate::cpu::note_barrier;
use crate::{
    checker::rules::cpu::{guards, read_order},
    cpu::{self, Hush},
    valgrind,
};

/// Has the machines follow the accesses to the loads that are made from now on.
pub fn start() {
    cpu::IS_INSTRUMENTED.store(true, Relaxed);
}

/// The instruction before `code` is about to read or write `len` bytes.
#[inline]
pub fn access(address: usize, len: usize, writes: bool, code: usize) {
    let addresses = address..address.saturating_add(len);
    if len != 0 && cpu::may_matter(&addresses) {
        let _hush = Hush::new();
        if !(writes || valgrind::is_watching()) {
            guards::note_read(&addresses, code);
        }
        read_order::note_access(&addresses, writes, code);
    }
}
