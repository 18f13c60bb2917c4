//! The one hart: its interrupt mask, its caches, its clock and its power.

use core::{arch::asm, time::Duration};

use busdma::port::Cache;

/// What `restore_interrupts` takes to let them in: the `SIE` bit of `sstatus`.
pub const INTERRUPTS_ON: usize = 1 << 1;
/// What `switch_stack` keeps on a stack, at 16 bytes each. The highest is the return address.
pub const SAVED_REGISTERS: usize = 13;

const TICK_NANOS: u64 = 100;

/// Reads a control and status register.
macro_rules! read_register {
    ($name:literal) => {{
        let value: u64;
        // SAFETY: reading these registers changes nothing.
        unsafe { core::arch::asm!(concat!("csrr {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}
pub(super) use read_register as read;

/// Holds off interrupts, and so preemption. Returns the earlier mask.
pub fn mask_interrupts() -> usize {
    let saved: usize;
    // SAFETY: it only delays interrupts.
    unsafe {
        asm!("csrrci {}, sstatus, {}", out(reg) saved, const INTERRUPTS_ON, options(nostack))
    };
    saved & INTERRUPTS_ON
}

/// # Safety
///
/// Interrupts are masked, and nothing relies on that for longer than `saved` has them so.
pub unsafe fn restore_interrupts(saved: usize) {
    // SAFETY: nothing relies on a mask that `saved` lifts, as this function requires.
    unsafe { asm!("csrs sstatus, {}", in(reg) saved, options(nostack)) }
}

/// Returns once an interrupt is pending, even a masked one.
pub fn wait_for_interrupt() {
    // SAFETY: it only waits.
    unsafe { asm!("wfi", options(nostack)) }
}

/// QEMU 7.2 has no Zicbom. A board that has it takes `Cache::zicbom`.
pub fn cache() -> Cache {
    // SAFETY: QEMU's devices snoop.
    unsafe { Cache::none() }
}

pub fn now() -> Duration {
    Duration::from_nanos(read!("time") * TICK_NANOS)
}

pub(super) fn timer_is_due() -> bool {
    read!("sip") & 1 << 5 != 0
}

/// Raises the timer's interrupt in a millisecond.
pub(super) fn arm_timer() {
    call_firmware(*b"TIME", read!("time") + 1_000_000 / TICK_NANOS);
}

pub fn power_off() -> ! {
    loop {
        call_firmware(*b"SRST", 0);
    }
}

/// Calls the first function of an SBI extension.
fn call_firmware(extension: [u8; 4], argument: u64) {
    let extension = u64::from(u32::from_be_bytes(extension));
    // SAFETY: neither of the two touches the kernel's memory.
    unsafe {
        asm!("ecall", inout("a0") argument => _, inout("a1") 0_u64 => _, in("a6") 0_u64, in("a7") extension)
    }
}
