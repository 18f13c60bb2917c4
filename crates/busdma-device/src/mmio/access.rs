//! One load or store of a register, in a form that a hypervisor can emulate.
//!
//! From a volatile access the compiler may make an Arm instruction that also updates its address, or fold
//! it into x86 arithmetic. KVM on Arm cannot emulate the first, nor a confidential guest the second.

/// An integer that the CPU moves in one access.
pub(super) trait Word: Copy {
    /// # Safety
    ///
    /// As for [`core::ptr::read_volatile`].
    unsafe fn load(register: *mut Self) -> Self;

    /// # Safety
    ///
    /// As for [`core::ptr::write_volatile`].
    unsafe fn store(register: *mut Self, value: Self);
}

#[allow(unused_macros, reason = "some CPUs need no assembly")]
macro_rules! by_assembly {
    ($($type:ident $class:ident $load:literal $store:literal;)*) => {$(
        impl Word for $type {
            #[inline]
            unsafe fn load(register: *mut Self) -> Self {
                let value;
                // SAFETY: it only loads from `register`, which this function requires to be valid for that.
                unsafe { core::arch::asm!($load, lateout($class) value, in(reg) register, options(nostack, preserves_flags)) };
                value
            }

            #[inline]
            unsafe fn store(register: *mut Self, value: Self) {
                // SAFETY: it only stores to `register`, which this function requires to be valid for that.
                unsafe { core::arch::asm!($store, in($class) value, in(reg) register, options(nostack, preserves_flags)) }
            }
        }
    )*};
}

#[cfg(all(target_arch = "aarch64", target_pointer_width = "64", not(miri)))]
by_assembly! {
    u8 reg "ldrb {0:w}, [{1}]" "strb {0:w}, [{1}]";
    u16 reg "ldrh {0:w}, [{1}]" "strh {0:w}, [{1}]";
    u32 reg "ldr {0:w}, [{1}]" "str {0:w}, [{1}]";
    u64 reg "ldr {0:x}, [{1}]" "str {0:x}, [{1}]";
}

#[cfg(all(target_arch = "arm", not(miri)))]
by_assembly! {
    u8 reg "ldrb {0}, [{1}]" "strb {0}, [{1}]";
    u16 reg "ldrh {0}, [{1}]" "strh {0}, [{1}]";
    u32 reg "ldr {0}, [{1}]" "str {0}, [{1}]";
}

#[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
by_assembly! {
    u8 reg_byte "mov {0}, [{1}]" "mov [{1}], {0}";
    u16 reg "mov {0:x}, [{1}]" "mov [{1}], {0:x}";
    u32 reg "mov {0:e}, [{1}]" "mov [{1}], {0:e}";
    u64 reg "mov {0:r}, [{1}]" "mov [{1}], {0:r}";
}

#[cfg(any(
    miri,
    not(any(
        target_arch = "arm",
        all(
            any(target_arch = "aarch64", target_arch = "x86_64"),
            target_pointer_width = "64"
        )
    ))
))]
impl<T: Copy> Word for T {
    #[inline]
    unsafe fn load(register: *mut Self) -> Self {
        // SAFETY: `register` is aligned and valid for a volatile read, as this function requires.
        unsafe { register.read_volatile() }
    }

    #[inline]
    unsafe fn store(register: *mut Self, value: Self) {
        // SAFETY: `register` is aligned and valid for a volatile write, as this function requires.
        unsafe { register.write_volatile(value) }
    }
}

/// These CPUs' locks order only memory, so two CPUs' register writes could swap in spite of one. Reads
/// need the same, for the memory accesses that follow them.
#[inline]
pub(super) fn order_against_memory() {
    if cfg!(any(
        target_arch = "riscv32",
        target_arch = "riscv64",
        target_arch = "loongarch64",
        target_arch = "powerpc",
        target_arch = "powerpc64",
        target_arch = "mips",
        target_arch = "mips64",
    )) {
        busdma::port::barrier();
    }
}
