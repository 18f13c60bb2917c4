//! Barriers, and cache maintenance with a file for each architecture.

#[cfg(target_arch = "aarch64")]
mod aarch64;
mod barrier;
#[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
mod riscv;
#[cfg(target_arch = "x86_64")]
mod x86_64;

pub use barrier::barrier;

use super::CacheOp;

/// The CPU's data caches, and the instructions that maintain them by virtual address.
///
/// | CPU | Constructor | Instructions |
/// |---|---|---|
/// | AArch64 | `Cache::detect()` | `dc cvac`, `dc civac` |
/// | x86-64 | `Cache::detect()` | `clflush`, between two `mfence` |
/// | RISC-V | `Cache::zicbom(block_size)` | `cbo.clean`, `cbo.inval`, `cbo.flush` |
/// | Any | [`none`](Self::none), [`custom`](Self::custom) | |
#[derive(Clone, Copy, Debug)]
pub struct Cache {
    longest_line: usize,
    shortest_line: usize,
    apply: unsafe fn(CacheOp, Lines),
}

/// The address of each cache line that some bytes touch.
#[derive(Clone, Debug)]
pub struct Lines {
    next: *const u8,
    left: usize,
    size: usize,
}

impl Cache {
    /// Maintains nothing, and keeps DMA memory in lines of 64 bytes.
    ///
    /// # Safety
    ///
    /// There is no data cache, or every device snoops it.
    pub const unsafe fn none() -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::custom(64, |_, _| ()) }
    }

    /// Lines of `line` bytes, which `apply` maintains: for a Cortex-M7, or a vendor's instructions.
    ///
    /// # Safety
    ///
    /// `line` is a power of two. `apply` does what [`maintain`](Self::maintain) promises for each line
    /// that it is given, and may run in an interrupt handler.
    pub const unsafe fn custom(line: usize, apply: unsafe fn(CacheOp, Lines)) -> Self {
        Self {
            longest_line: line,
            shortest_line: line,
            apply,
        }
    }

    /// The longest line of any level, for [`Platform::cache_line`](super::Platform::cache_line).
    pub const fn line(&self) -> usize {
        self.longest_line
    }

    /// Applies `op` to every line that `len` bytes at `start` touch, as far as the point where devices
    /// see it. The work is complete after the next [`barrier`](fn@barrier).
    ///
    /// # Safety
    ///
    /// The bytes are mapped. For [`CacheOp::Invalidate`] they are writable, and nobody needs what the CPU
    /// has written to those lines since they were last cleaned.
    pub unsafe fn maintain(&self, op: CacheOp, start: *const u8, len: usize) {
        let size = self.shortest_line;
        let skew = start.addr() & (size - 1);
        let lines = Lines {
            next: start.wrapping_sub(skew),
            left: len
                .checked_sub(1)
                .map_or(0, |last| (skew + last) / size + 1),
            size,
        };
        // SAFETY: the caller's promise, and the constructor's.
        unsafe { (self.apply)(op, lines) }
    }
}

impl Iterator for Lines {
    type Item = *const u8;

    #[inline]
    fn next(&mut self) -> Option<*const u8> {
        self.left = self.left.checked_sub(1)?;
        let following = self.next.wrapping_add(self.size);
        Some(core::mem::replace(&mut self.next, following))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Lines {}
