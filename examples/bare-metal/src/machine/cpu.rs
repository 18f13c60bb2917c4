//! The one CPU: its interrupt mask, its clock and its power.

use core::{arch::asm, cell::RefCell, time::Duration};

/// Reads a system register.
macro_rules! read_register {
    ($name:literal) => {{
        let value: u64;
        // SAFETY: reading these registers changes nothing.
        unsafe { core::arch::asm!(concat!("mrs {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}
pub(super) use read_register as read;

/// Holds off interrupts, and so preemption. Returns the earlier mask.
pub fn mask_interrupts() -> usize {
    let saved = read!("daif");
    // SAFETY: it only delays interrupts.
    unsafe { asm!("msr daifset, 2", options(nostack)) };
    saved as usize
}

/// # Safety
///
/// Nothing relies on interrupts being masked for longer than `saved` has them so.
pub unsafe fn restore_interrupts(saved: usize) {
    // SAFETY: the caller's promise.
    unsafe { asm!("msr daif, {}", in(reg) saved, options(nostack)) }
}

pub fn masked<T>(work: impl FnOnce() -> T) -> T {
    let saved = mask_interrupts();
    let result = work();
    // SAFETY: it is as it was.
    unsafe { restore_interrupts(saved) };
    result
}

/// Returns once an interrupt is pending, even a masked one.
pub fn wait_for_interrupt() {
    // SAFETY: it only waits.
    unsafe { asm!("wfi", options(nostack)) }
}

pub fn now() -> Duration {
    let (ticks, rate) = (read!("cntvct_el0"), read!("cntfrq_el0"));
    Duration::new(ticks / rate, (ticks % rate * 1_000_000_000 / rate) as u32)
}

/// Raises the timer's interrupt in a millisecond.
pub fn arm_timer() {
    let ticks = read!("cntfrq_el0") / 1000;
    // SAFETY: the timer is this module's own.
    unsafe {
        asm!("msr cntv_tval_el0, {}", "msr cntv_ctl_el0, {}", "isb", in(reg) ticks, in(reg) 1_u64)
    }
}

pub fn power_off() -> ! {
    const PSCI_SYSTEM_OFF: usize = 0x8400_0008;
    // SAFETY: the call does not return.
    unsafe { asm!("hvc 0", in("x0") PSCI_SYSTEM_OFF, options(noreturn)) }
}

/// A value that threads and interrupt handlers share. With one CPU, masking interrupts is a lock.
pub struct Masked<T>(RefCell<T>);

// SAFETY: `with` is the only way in, and nothing else runs during it.
unsafe impl<T: Send> Sync for Masked<T> {}

impl<T> Masked<T> {
    pub const fn new(value: T) -> Self {
        Self(RefCell::new(value))
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        masked(|| work(&mut self.0.borrow_mut()))
    }
}
