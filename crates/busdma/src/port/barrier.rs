//! Ordering accesses as devices see them.

/// Orders earlier memory accesses and cache maintenance against later ones, as devices see them.
///
/// | CPU | Instruction |
/// |---|---|
/// | x86 | None. The CPU keeps stores in order, and loads, so it holds back only the compiler |
/// | AArch64, Armv7 and later, Armv6-M | `dsb sy` |
/// | Armv6 | The same, through CP15 |
/// | RISC-V | `fence iorw, iorw` |
/// | 64-bit LoongArch | `dbar 0` |
/// | PowerPC, MIPS | `sync` |
///
/// Any other CPU gets only a fence between CPUs, which devices may not obey. Its port must override
/// [`Platform::barrier`](super::Platform::barrier).
#[inline]
#[allow(unreachable_code, reason = "the fence is for other CPUs")]
pub fn barrier() {
    macro_rules! on {
        ($cpu:meta, $instruction:literal $(, $zero:literal)?) => {
            // Miri runs no assembly.
            #[cfg(all($cpu, not(miri)))]
            // SAFETY: it only orders accesses.
            return unsafe {
                core::arch::asm!($instruction, $(in(reg) $zero,)? options(nostack, preserves_flags))
            };
        };
    }
    on!(any(target_arch = "x86", target_arch = "x86_64"), "");
    on!(target_arch = "aarch64", "dsb sy");
    #[cfg(not(any(arm_without_barrier, arm_with_cp15_barrier)))]
    on!(target_arch = "arm", "dsb sy");
    on!(arm_with_cp15_barrier, "mcr p15, 0, {}, c7, c10, 4", 0);
    on!(target_arch = "riscv32", "fence iorw, iorw");
    on!(target_arch = "riscv64", "fence iorw, iorw");
    on!(target_arch = "loongarch64", "dbar 0");
    // On PowerPC and MIPS this is `sync`.
    core::sync::atomic::fence(core::sync::atomic::Ordering::SeqCst);
}
