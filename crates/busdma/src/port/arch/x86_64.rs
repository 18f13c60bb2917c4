//! x86-64: for the few devices that do not snoop, such as graphics and audio.

use core::arch::{asm, x86_64::__cpuid};

use crate::port::{Cache, CacheOp, Lines};

impl Cache {
    /// This CPU's caches, as `cpuid` describes them.
    pub fn detect() -> Self {
        #[allow(unused_unsafe, reason = "older compilers need it")]
        // SAFETY: every x86-64 CPU has leaf 1.
        let quadwords = unsafe { __cpuid(1) }.ebx as usize >> 8 & 0xff;
        let line = Some(8 * quadwords).filter(|it| it.is_power_of_two());
        // SAFETY: `clflush` reaches every level, and every x86-64 CPU has it.
        unsafe { Self::custom(line.unwrap_or(64), apply) }
    }
}

/// One instruction serves each operation: it does no more than an eviction could.
unsafe fn apply(_: CacheOp, lines: Lines) {
    // SAFETY: `Cache::maintain` requires that the lines are mapped, and `clflush` loses no data. Loads
    // can pass it, and `barrier` would not stop them, so the fences are here.
    unsafe {
        asm!("mfence", options(nostack, preserves_flags));
        for line in lines {
            asm!("clflush [{}]", in(reg) line, options(nostack, preserves_flags));
        }
        asm!("mfence", options(nostack, preserves_flags));
    }
}
