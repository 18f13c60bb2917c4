//! A tag's lock function.
//!
//! A driver may cancel a deferred load, destroy the tag and free its lock, while the thread that
//! runs callbacks is still on its way into the lock function. So a destroyed tag makes no new call,
//! and one that is in progress, an orphan, is waited for.

use core::{
    ffi::c_int,
    ptr,
    sync::atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use kthread::Channel;

use crate::{
    abi::Opaque,
    system,
    threads::{self, Mtx},
};

pub(super) type LockFunction = unsafe extern "C" fn(Opaque, c_int);

const BUS_DMA_LOCK: c_int = 1;
const BUS_DMA_UNLOCK: c_int = 2;

const IN_CALL: u8 = 1;
const RETIRED: u8 = 2;

static ORPHANS: AtomicUsize = AtomicUsize::new(0);

pub(super) struct DriverLock {
    function: LockFunction,
    arg: Opaque,
    state: AtomicU8,
}

impl DriverLock {
    /// `function` must suit `arg` until [`retire`](Self::retire).
    pub(super) unsafe fn new(function: Option<LockFunction>, arg: Opaque) -> Self {
        Self {
            function: function.unwrap_or(busdma_default_lock),
            arg,
            state: AtomicU8::new(0),
        }
    }

    fn is(&self, function: LockFunction) -> bool {
        ptr::fn_addr_eq(self.function, function)
    }

    pub(super) fn is_default(&self) -> bool {
        self.is(busdma_default_lock)
    }

    /// A bus runs one callback at a time, so calls do not overlap.
    pub(super) fn around(&self, callback: &mut dyn FnMut()) {
        if self
            .state
            .compare_exchange(0, IN_CALL, SeqCst, SeqCst)
            .is_err()
        {
            // The tag has no maps left, so this finds nothing to run.
            return callback();
        }
        // SAFETY: the promise to `new`, and `retire` waits for this call.
        threads::without_exit(|| unsafe {
            (self.function)(self.arg, BUS_DMA_LOCK);
            callback();
            (self.function)(self.arg, BUS_DMA_UNLOCK);
        });
        if self.state.fetch_and(!IN_CALL, SeqCst) & RETIRED != 0 {
            orphan_ended();
        }
    }

    pub(super) fn retire(&self) {
        ORPHANS.fetch_add(1, SeqCst);
        if self.state.fetch_or(RETIRED, SeqCst) & IN_CALL == 0 {
            return orphan_ended();
        }
        // SAFETY: that function's argument is a mutex.
        let held = self.is(busdma_lock_mutex) && unsafe { Mtx::at(self.arg.0.cast()) }.is_owned();
        // If it is held, `mtx_destroy` does the waiting.
        if !held {
            await_orphaned_lock_calls();
        }
    }
}

fn orphan_ended() {
    if ORPHANS.fetch_sub(1, SeqCst) == 1
        && let Some(kernel) = threads::started_kernel()
    {
        kernel.wakeup(Channel::of(&ORPHANS));
    }
}

/// It gives up after a second, because the caller may hold the very lock that the orphan wants.
pub(crate) fn await_orphaned_lock_calls() {
    if system::has_threads() {
        let sleep = threads::kernel().sleep(Channel::of(&ORPHANS), "lockfunc");
        let _ = sleep
            .timeout(Duration::from_secs(1))
            .until(|| ORPHANS.load(SeqCst) == 0);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_lock_mutex(mutex: Opaque, op: c_int) {
    // SAFETY: the header asks for a mutex.
    let mutex = unsafe { Mtx::at(mutex.0.cast()) };
    match op {
        BUS_DMA_LOCK => mutex.lock(),
        BUS_DMA_UNLOCK => mutex.unlock(),
        _ => system::fatal(format_args!("busdma_lock_mutex: unknown operation {op}")),
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_default_lock(_arg: Opaque, _op: c_int) {
    system::fatal(format_args!(
        "dflt_lock: a load was deferred on a tag with no lock function"
    ));
}
