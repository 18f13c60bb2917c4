//! Telling the completion thread that it has work.

use alloc::{sync::Arc, task::Wake};
use core::sync::atomic::{AtomicBool, Ordering::AcqRel};

use kthread::{Channel, Current, Kernel};

/// Raised by the interrupt, and by a deferred load that has its bounce space.
pub(crate) struct Signal {
    kernel: Kernel,
    raised: AtomicBool,
}

impl Signal {
    pub(crate) fn new(kernel: &Kernel) -> Arc<Self> {
        Arc::new(Self {
            kernel: kernel.clone(),
            raised: AtomicBool::new(false),
        })
    }

    /// Returns `false` once the thread is asked to stop.
    pub(crate) fn wait(&self, me: &Current) -> bool {
        while me.keep_running() {
            let sleep = self
                .kernel
                .sleep(Channel::of(self), "nvmeirq")
                .suspendable();
            if sleep.until(|| self.raised.swap(false, AcqRel)).is_ok() {
                return true;
            }
        }
        false
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.raised.swap(true, AcqRel) {
            self.kernel.wakeup(Channel::of(&**self));
        }
    }
}
