//! AArch64: maintenance by address, to the point of coherency.

use core::arch::asm;

use super::{Cache, CacheOp, Lines};

pub(super) fn barrier() {
    // SAFETY: it only orders accesses.
    unsafe { asm!("dsb sy", options(nostack, preserves_flags)) }
}

impl Cache {
    /// This CPU's caches, as `CTR_EL0` describes them.
    pub fn detect() -> Self {
        let ctr: usize;
        // SAFETY: it only reads a register that describes the CPU.
        unsafe { asm!("mrs {}, ctr_el0", out(reg) ctr, options(nomem, nostack, preserves_flags)) };
        // Both fields hold the logarithm of a number of words.
        let (shortest, write_back_granule) = (ctr >> 16 & 0xf, ctr >> 24 & 0xf);
        Self {
            longest_line: match write_back_granule {
                // The CPU does not say, so the architecture's limit stands.
                0 => 2048,
                words => 4 << words,
            },
            shortest_line: 4 << shortest,
            apply,
        }
    }
}

unsafe fn apply(op: CacheOp, lines: Lines) {
    for line in lines {
        // SAFETY: the promise made to `Cache::maintain`.
        unsafe {
            match op {
                CacheOp::Clean => {
                    asm!("dc cvac, {}", in(reg) line, options(nostack, preserves_flags))
                }
                // A process may not use this one. Cleaning too does no more than an eviction could.
                CacheOp::Invalidate if cfg!(target_os = "none") => {
                    asm!("dc ivac, {}", in(reg) line, options(nostack, preserves_flags));
                }
                _ => asm!("dc civac, {}", in(reg) line, options(nostack, preserves_flags)),
            }
        }
    }
}
