//! Telling the completion thread that it has work.

use core::{
    mem::ManuallyDrop,
    sync::atomic::{AtomicBool, Ordering::AcqRel},
    task::{RawWaker, RawWakerVTable, Waker},
};

use kthread::{Channel, Current, Kernel};
use triomphe::Arc;

use crate::{Error, heap::try_arc};

/// Raised by the interrupt, and by a deferred load that has its bounce space.
#[derive(Clone)]
pub(crate) struct Signal(Arc<Flag>);

struct Flag {
    kernel: Kernel,
    raised: AtomicBool,
}

impl Signal {
    pub(crate) fn new(kernel: &Kernel) -> Result<Self, Error> {
        let (kernel, raised) = (kernel.clone(), AtomicBool::new(false));
        try_arc(Flag { kernel, raised }).map(Self)
    }

    /// An interrupt handler may call this.
    pub(crate) fn raise(&self) {
        if !self.0.raised.swap(true, AcqRel) {
            self.0.kernel.wakeup(Channel::of(&*self.0));
        }
    }

    /// Returns `false` once the thread is asked to stop.
    pub(crate) fn wait(&self, me: &Current) -> bool {
        let Flag { kernel, raised } = &*self.0;
        while me.keep_running() {
            let sleep = kernel.sleep(Channel::of(&*self.0), "nvmeirq").suspendable();
            if sleep.until(|| raised.swap(false, AcqRel)).is_ok() {
                return true;
            }
        }
        false
    }

    /// Made by hand, because `Wake` needs an `Arc` whose allocation cannot fail.
    pub(crate) fn into_waker(self) -> Waker {
        // SAFETY: the table treats the pointer as what it is: a `Signal`, which is `Send` and `Sync`.
        unsafe { Waker::from_raw(self.into_raw()) }
    }

    fn into_raw(self) -> RawWaker {
        // SAFETY: each is given a pointer from below. Those that do not own it do not drop it.
        static TABLE: RawWakerVTable = unsafe {
            RawWakerVTable::new(
                |raw| Signal::clone(&ManuallyDrop::new(Signal::from_raw(raw))).into_raw(),
                |raw| Signal::from_raw(raw).raise(),
                |raw| ManuallyDrop::new(Signal::from_raw(raw)).raise(),
                |raw| drop(Signal::from_raw(raw)),
            )
        };
        RawWaker::new(Arc::into_raw(self.0).cast(), &TABLE)
    }

    /// # Safety
    ///
    /// `raw` is from `into_raw`.
    unsafe fn from_raw(raw: *const ()) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { Arc::from_raw(raw.cast()) })
    }
}
