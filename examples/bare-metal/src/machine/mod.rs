//! What any kernel has before it meets busdma or kthread: memory, interrupts, threads and a console.

pub mod console;
pub mod cpu;
pub mod interrupts;
pub mod memory;
pub mod scheduler;

use core::{arch::global_asm, panic::PanicInfo};

global_asm!(
    include_str!("entry.s"),
    attributes = const memory::ATTRIBUTES,
    translation = const memory::TRANSLATION,
    table = sym memory::TABLE,
    boot = sym boot,
    fault = sym fault,
    interrupt = sym interrupt,
);

extern "C" fn boot() -> ! {
    // SAFETY: this is the one call, and the MMU is on.
    unsafe { memory::start_heap() };
    interrupts::start();
    if let Err(error) = crate::main() {
        crate::println!("failed: {error}");
    }
    cpu::power_off()
}

extern "C" fn interrupt() {
    interrupts::dispatch();
    scheduler::reschedule();
}

extern "C" fn fault() -> ! {
    let (cause, at) = (cpu::read!("esr_el1"), cpu::read!("elr_el1"));
    panic!("exception {cause:#x} at {at:#x}")
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    crate::println!("failed: {info}");
    cpu::power_off()
}
