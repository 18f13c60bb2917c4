//! Maintaining caches by virtual address.

use super::platform::CacheOp;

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
    pub(super) longest_line: usize,
    pub(super) shortest_line: usize,
    pub(super) apply: unsafe fn(CacheOp, Lines),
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
        // SAFETY: 64 is a power of two, and the caller says that no line needs maintenance.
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
    /// see it. The work is complete after the next [`barrier`](fn@super::barrier).
    ///
    /// # Safety
    ///
    /// The bytes are mapped. For [`CacheOp::Invalidate`] they are writable, and nobody needs what the CPU
    /// has written to those lines since they were last cleaned.
    pub unsafe fn maintain(&self, op: CacheOp, start: *const u8, len: usize) {
        let size = self.shortest_line;
        let skew = start.addr() & (size - 1);
        let last = len.checked_sub(1);
        let left = last.map_or(0, |last| (skew + last) / size + 1);
        let next = start.wrapping_sub(skew);
        // SAFETY: `custom` was told that `apply` needs no more of these lines than this method asks.
        unsafe { (self.apply)(op, Lines { next, left, size }) }
    }
}

impl Iterator for Lines {
    type Item = *const u8;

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
