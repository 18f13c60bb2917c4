//! The barrier between the CPU's accesses to memory and a device's.

/// The default for [`Platform::barrier`](super::Platform::barrier).
#[inline]
#[allow(
    unreachable_code,
    reason = "the architectures that are named return early"
)]
pub(crate) fn device_barrier() {
    #[allow(unused_macros, reason = "other architectures use the fence")]
    macro_rules! return_after {
        ($instruction:literal) => {
            // SAFETY: the instruction only orders memory accesses.
            return unsafe { core::arch::asm!($instruction, options(nostack, preserves_flags)) }
        };
    }
    // x86 keeps stores in order, and loads, so only the compiler needs holding back.
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return_after!("");
    #[cfg(any(target_arch = "aarch64", all(target_arch = "arm", target_os = "none")))]
    return_after!("dsb sy");
    #[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
    return_after!("fence iorw, iorw");
    core::sync::atomic::fence(core::sync::atomic::Ordering::SeqCst);
}
