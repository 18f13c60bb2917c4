//! The handlers of the interrupt lines.

use alloc::collections::BTreeMap;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use busdma_device::InterruptHandler;

use super::{board::controller, lock::Masked};

static HANDLERS: Masked<BTreeMap<u32, InterruptHandler>> = Masked::new(BTreeMap::new());
static FROM_DEVICES: AtomicUsize = AtomicUsize::new(0);

pub fn attach(line: u32, handler: InterruptHandler) {
    HANDLERS.with(|handlers| {
        controller::set_enabled(line, true);
        handlers.insert(line, handler)
    });
}

/// With one CPU, no handler is running while a thread is.
pub fn detach(line: u32) {
    HANDLERS.with(|handlers| {
        controller::set_enabled(line, false);
        handlers.remove(&line)
    });
}

/// How many interrupts have come from devices.
pub fn count() -> usize {
    FROM_DEVICES.load(Relaxed)
}

/// Runs the handler of the pending interrupt, if there is one.
pub(super) fn dispatch() {
    controller::serve(|line| {
        HANDLERS.with(|handlers| handlers.get(&line).map(|handler| handler()));
        FROM_DEVICES.fetch_add(1, Relaxed);
    });
}
