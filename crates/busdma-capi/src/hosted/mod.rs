//! The library in a process: the operating system's threads, and devices to drive.

mod barriers;
mod call;
mod checker;
mod device;
mod interrupt;
mod locks;
#[cfg(target_os = "linux")]
mod pci;
mod resource;
mod sim;

use std::{
    cell::Cell,
    fmt,
    io::{self, Write},
    process, ptr,
    sync::{Mutex, MutexGuard, PoisonError},
};

pub(crate) use call::{Call, lasting};
pub(crate) use checker::{Checker, Grave};
use kthread::{Kernel, KernelBuilder, StdHost};

use crate::threads::Running;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn log(message: fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "{message}");
}

pub(crate) fn fatal(message: fmt::Arguments<'_>) -> ! {
    checker::print_findings();
    log(format_args!("panic: {message}"));
    process::abort()
}

pub(crate) fn has_threads() -> bool {
    true
}

/// Interrupt handlers run on threads here, so there is nothing to mask.
pub(crate) const HAS_INTERRUPTS: bool = false;

pub(crate) fn mask_interrupts() {}

pub(crate) fn unmask_interrupts() {}

pub(crate) fn kernel_builder() -> KernelBuilder<StdHost> {
    Kernel::builder(StdHost).sleep_queues(4096)
}

/// Lends the calling thread's own word.
pub(crate) fn with_local<T>(work: impl FnOnce(&Cell<*const Running>) -> T) -> Option<T> {
    thread_local! {
        static LOCAL: Cell<*const Running> = const { Cell::new(ptr::null()) };
    }
    Some(LOCAL.with(work))
}

pub(crate) fn start_default_bus() {
    sim::busdma_sim_device();
}
