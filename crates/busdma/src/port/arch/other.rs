//! The architectures that have only a barrier here.

pub(super) fn barrier() {
    #[cfg(target_arch = "x86")]
    // SAFETY: it is empty. The CPU keeps stores in order, and loads.
    unsafe {
        core::arch::asm!("", options(nostack, preserves_flags));
    }
    #[cfg(all(target_arch = "arm", target_os = "none"))]
    // SAFETY: it only orders accesses.
    unsafe {
        core::arch::asm!("dsb sy", options(nostack, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86", all(target_arch = "arm", target_os = "none"))))]
    core::sync::atomic::fence(core::sync::atomic::Ordering::SeqCst);
}
