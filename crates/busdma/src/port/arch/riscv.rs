//! RISC-V: the Zicbom extension.

use core::arch::asm;

use crate::port::{Cache, CacheOp, Lines};

impl Cache {
    /// Caches with blocks of `block_size` bytes: the device tree's `riscv,cbom-block-size`.
    ///
    /// # Safety
    ///
    /// Every hart has Zicbom with that block size, and lets the caller's privilege mode use it.
    pub const unsafe fn zicbom(block_size: usize) -> Self {
        // SAFETY: Zicbom's blocks are a power of two, and `apply` uses only instructions that this
        // function requires of every hart.
        unsafe { Self::custom(block_size, apply) }
    }
}

unsafe fn apply(op: CacheOp, blocks: Lines) {
    // The extension is turned on for one instruction, so that one kernel serves harts with and without it.
    macro_rules! zicbom {
        ($instruction:literal, $block:expr) => {
            asm!(
                ".option push",
                ".option arch, +zicbom",
                concat!($instruction, " ({})"),
                ".option pop",
                in(reg) $block,
                options(nostack, preserves_flags),
            )
        };
    }
    for block in blocks {
        // SAFETY: `Cache::zicbom` requires that the hart has these instructions, and `Cache::maintain`
        // that the block is mapped, and holds nothing needed if it is to be discarded.
        unsafe {
            match op {
                CacheOp::Clean => zicbom!("cbo.clean", block),
                CacheOp::Invalidate => zicbom!("cbo.inval", block),
                CacheOp::CleanAndInvalidate => zicbom!("cbo.flush", block),
            }
        }
    }
}
