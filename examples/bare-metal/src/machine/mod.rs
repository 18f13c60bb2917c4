//! What any kernel has before it meets busdma or kthread: memory, interrupts, threads and a console.

pub mod block;
#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "riscv64", path = "riscv64/mod.rs")]
mod board;
pub mod console;
mod heap;
pub mod interrupts;
mod lock;
pub mod scheduler;

use core::panic::PanicInfo;

pub use board::{cpu, map};

/// The board's `entry.s` comes here with the MMU on, and interrupts masked.
#[unsafe(no_mangle)]
extern "C" fn boot() -> ! {
    board::controller::start();
    // SAFETY: this is the one call, and the boot holds nothing yet.
    unsafe {
        heap::start();
        cpu::restore_interrupts(cpu::INTERRUPTS_ON);
    }
    if let Err(error) = crate::main() {
        crate::println!("failed: {error}");
    }
    cpu::power_off()
}

#[unsafe(no_mangle)]
extern "C" fn interrupt() {
    interrupts::dispatch();
    scheduler::reschedule();
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    crate::println!("failed: {info}");
    cpu::power_off()
}
