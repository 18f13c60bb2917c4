//! What passes from an interrupt handler to whoever waits for it.

use core::{
    mem::ManuallyDrop,
    sync::atomic::{
        AtomicBool, AtomicU32,
        Ordering::{AcqRel, Acquire, Release},
    },
    task::{RawWaker, RawWakerVTable, Waker},
};

use atomic_waker::AtomicWaker;
use triomphe::Arc;

use crate::DeviceError;

/// A flag with causes, for one waiter. A clone is another handle.
///
/// The waiter makes itself known and then calls `take`. `raised` is only ever swapped, so either that
/// `take` sees a `raise`, or the `raise` sees the waiter.
#[derive(Clone)]
pub(crate) struct Signal(Arc<State>);

#[derive(Default)]
struct State {
    raised: AtomicBool,
    causes: AtomicU32,
    task: AtomicWaker,
    #[cfg(feature = "kthread")]
    kernel: spin::Once<kthread::Kernel>,
}

impl Signal {
    pub(crate) fn new() -> Result<Self, DeviceError> {
        let state = Arc::try_new(State::default());
        state.map(Self).or(Err(DeviceError::NoMemory))
    }

    /// It neither sleeps nor allocates.
    pub(crate) fn raise(&self, causes: u32) {
        self.0.causes.fetch_or(causes, Release);
        if self.0.raised.swap(true, AcqRel) {
            return;
        }
        self.0.task.wake();
        #[cfg(feature = "kthread")]
        if let Some(kernel) = self.0.kernel.get() {
            kernel.wakeup(kthread::Channel::of(&*self.0));
        }
    }

    /// Lowers the flag, and gives the causes if it was raised.
    pub(crate) fn take(&self) -> Option<u32> {
        let raised = self.0.raised.swap(false, AcqRel);
        raised.then(|| self.0.causes.swap(0, Acquire))
    }

    pub(crate) fn register(&self, task: &Waker) {
        self.0.task.register(task);
    }

    /// A sleep that `raise` ends.
    #[cfg(feature = "kthread")]
    pub(crate) fn sleep(&self, kernel: &kthread::Kernel) -> kthread::Sleep<'_> {
        let kernel = self.0.kernel.call_once(|| kernel.clone());
        kernel.sleep(kthread::Channel::of(&*self.0), "intr")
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
                |raw| Signal::from_raw(raw).raise(0),
                |raw| ManuallyDrop::new(Signal::from_raw(raw)).raise(0),
                |raw| drop(Signal::from_raw(raw)),
            )
        };
        RawWaker::new(Arc::into_raw(self.0).cast(), &TABLE)
    }

    /// # Safety
    ///
    /// `raw` is from `into_raw`. The result takes over its reference, unless it is never dropped.
    unsafe fn from_raw(raw: *const ()) -> Self {
        // SAFETY: `raw` is from `into_raw`, as this function requires, which got it from `Arc::into_raw`.
        Self(unsafe { Arc::from_raw(raw.cast()) })
    }
}
