//! What only hardware would show to be wrong, for `cargo xtask cross` to read as assembly.

#![no_std]

use core::{
    ptr::NonNull,
    sync::atomic::{AtomicU32, Ordering::Release},
};

use busdma_device::{Mmio, Registers};

#[unsafe(no_mangle)]
fn probe_barrier() {
    busdma::port::barrier();
}

/// # Safety
///
/// It is never called.
#[unsafe(no_mangle)]
unsafe fn probe_doorbell(base: NonNull<u8>, value: u32, lock: &AtomicU32) {
    // SAFETY: this function is never called, as it requires, so nothing is written at `base`.
    unsafe { Mmio::new(base, 4096).write32(0, value) };
    lock.store(0, Release);
}

/// With volatile accesses, these loops step through the registers by write-back, and add from them.
///
/// # Safety
///
/// It is never called.
#[unsafe(no_mangle)]
unsafe fn probe_loops(base: NonNull<u8>, count: u8) {
    // SAFETY: this function is never called, as it requires, so `base` need not be mapped.
    let registers = unsafe { Mmio::new(base, 4096) };
    let offsets = (0..usize::from(count)).map(|index| 4 * index);
    let sum = (offsets.clone()).fold(0, |sum, at| registers.read32(at).wrapping_add(sum));
    // SAFETY: this function is never called, as it requires, so the writes start no DMA.
    offsets.for_each(|at| unsafe { registers.write32(at, sum) });
}
