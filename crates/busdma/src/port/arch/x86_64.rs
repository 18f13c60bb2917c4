//! x86-64: for the few devices that do not snoop, such as graphics and audio.

use core::arch::{asm, x86_64::__cpuid};

use super::{Cache, CacheOp, Lines};

impl Cache {
    /// This CPU's caches, as `cpuid` describes them.
    pub fn detect() -> Self {
        #[allow(unused_unsafe, reason = "older compilers need it")]
        // SAFETY: every x86-64 CPU has leaf 1.
        let quadwords = unsafe { __cpuid(1) }.ebx as usize >> 8 & 0xff;
        let line = match 8 * quadwords {
            line if line.is_power_of_two() => line,
            _ => 64,
        };
        // SAFETY: `clflush` reaches every level, and every x86-64 CPU has it.
        unsafe { Self::custom(line, apply) }
    }
}

/// One instruction serves each operation: it does no more than an eviction could.
unsafe fn apply(_: CacheOp, lines: Lines) {
    // SAFETY: the promise made to `Cache::maintain`. Loads can pass `clflush`, and `barrier` would
    // not stop them, so the fences are here.
    unsafe {
        asm!("mfence", options(nostack, preserves_flags));
        for line in lines {
            asm!("clflush [{}]", in(reg) line, options(nostack, preserves_flags));
        }
        asm!("mfence", options(nostack, preserves_flags));
    }
}
