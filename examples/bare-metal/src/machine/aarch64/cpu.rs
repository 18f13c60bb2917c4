//! The one CPU: its interrupt mask, its caches, its clock and its power.

use core::{arch::asm, time::Duration};

use busdma::port::Cache;

/// What `restore_interrupts` takes to let them in.
pub const INTERRUPTS_ON: usize = 0;
/// What `switch_stack` keeps on a stack, at 16 bytes each. The highest is the return address.
pub const SAVED_REGISTERS: usize = 12;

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
    // SAFETY: nothing relies on a mask that `saved` lifts, as this function requires.
    unsafe { asm!("msr daif, {}", in(reg) saved, options(nostack)) }
}

/// Returns once an interrupt is pending, even a masked one.
pub fn wait_for_interrupt() {
    // SAFETY: it only waits.
    unsafe { asm!("wfi", options(nostack)) }
}

pub fn cache() -> Cache {
    Cache::detect()
}

pub fn now() -> Duration {
    let (ticks, rate) = (read!("cntvct_el0"), read!("cntfrq_el0"));
    Duration::new(ticks / rate, (ticks % rate * 1_000_000_000 / rate) as u32)
}

/// Raises the timer's interrupt in a millisecond.
pub(super) fn arm_timer() {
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
