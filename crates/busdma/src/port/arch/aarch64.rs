//! AArch64: maintenance by address, to the point of coherency.

use core::arch::asm;

use crate::port::{Cache, CacheOp, Lines};

impl Cache {
    /// The caches of every core. `CTR_EL0` describes only the caller's, and a machine's big and little
    /// cores can differ, so this allows for lines of 64 and of 128 bytes as well.
    ///
    /// It needs no privilege where the kernel sets `SCTLR_EL1.UCT` and `UCI`, as Linux and seL4 do.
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
                words => 128.max(4 << words),
            },
            shortest_line: 64.min(4 << shortest),
            apply,
        }
    }

    /// Replaces what [`detect`](Self::detect) allows for with the lines that the machine has.
    ///
    /// # Safety
    ///
    /// Both are powers of two, and every data cache line of every core lies between them.
    pub const unsafe fn with_lines(mut self, shortest: usize, longest: usize) -> Self {
        (self.shortest_line, self.longest_line) = (shortest, longest);
        self
    }
}

unsafe fn apply(op: CacheOp, lines: Lines) {
    for line in lines {
        // SAFETY: `Cache::maintain` requires that the line is mapped. Neither instruction loses data.
        unsafe {
            match op {
                CacheOp::Clean => {
                    asm!("dc cvac, {}", in(reg) line, options(nostack, preserves_flags))
                }
                // `dc ivac` traps outside the kernel, and no target says which side it is on. Cleaning
                // too does no more than an eviction could.
                _ => asm!("dc civac, {}", in(reg) line, options(nostack, preserves_flags)),
            }
        }
    }
}
