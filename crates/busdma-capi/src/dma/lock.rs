//! A tag's lock function.
//!
//! A driver may cancel a deferred load and free its lock, while the thread that runs callbacks is
//! still on its way into the lock function. So each deferred load and each call is a [`Use`], no call
//! starts once the uses have ended, and they are waited for: by `mtx_destroy` if the function is
//! `busdma_lock_mutex`, and otherwise by `bus_dma_tag_destroy`.

use core::{
    ffi::c_int,
    ptr,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use kthread::Channel;

use crate::{
    abi::{EBUSY, Errno, Opaque},
    system,
    threads::{self, Mtx, this_thread},
};

pub(super) type LockFunction = unsafe extern "C" fn(Opaque, c_int);

const BUS_DMA_LOCK: c_int = 1;
const BUS_DMA_UNLOCK: c_int = 2;

pub(super) struct DriverLock {
    function: LockFunction,
    arg: Opaque,
    uses: AtomicUsize,
    /// The thread that is in [`around`](Self::around), or 0. A bus runs one callback at a time.
    caller: AtomicUsize,
}

/// One count of `uses`. While there is any, a `struct mtx` is pinned.
pub(super) struct Use<'a>(&'a DriverLock);

impl Drop for Use<'_> {
    fn drop(&mut self) {
        if self.0.uses.fetch_sub(1, SeqCst) != 1 {
            return;
        }
        if let Some(mutex) = self.0.mutex() {
            // SAFETY: the first use pinned it.
            unsafe { Mtx::unpin(mutex) };
        } else if let Some(kernel) = threads::started_kernel() {
            kernel.wakeup(Channel::of(self.0));
        }
    }
}

impl DriverLock {
    /// `function` must suit `arg` from each deferral until its uses have been waited for.
    pub(super) unsafe fn new(function: Option<LockFunction>, arg: Opaque) -> Self {
        Self {
            function: function.unwrap_or(busdma_default_lock),
            arg,
            uses: AtomicUsize::new(0),
            caller: AtomicUsize::new(0),
        }
    }

    fn is(&self, function: LockFunction) -> bool {
        ptr::fn_addr_eq(self.function, function)
    }

    pub(super) fn is_default(&self) -> bool {
        self.is(busdma_default_lock)
    }

    fn mutex(&self) -> Option<*const Mtx> {
        let mutex = self.arg.0.cast_const().cast();
        self.is(busdma_lock_mutex).then_some(mutex)
    }

    /// For a load to keep until its callback starts, or it is cancelled.
    pub(super) fn defer(&self) -> Use<'_> {
        if let (0, Some(mutex)) = (self.uses.fetch_add(1, SeqCst), self.mutex()) {
            // SAFETY: the promise to `new`.
            unsafe { Mtx::at(mutex) }.pin();
        }
        Use(self)
    }

    /// Does nothing if every load has been cancelled, because the lock may be gone.
    pub(super) fn around(&self, callback: &mut dyn FnMut()) {
        let join = |uses: usize| (uses != 0).then(|| uses + 1);
        if self.uses.fetch_update(SeqCst, SeqCst, join).is_err() {
            return;
        }
        let _call = Use(self);
        self.caller.store(this_thread().unwrap_or(0), SeqCst);
        // SAFETY: the promise to `new`, and this call is a use.
        threads::without_exit(|| unsafe {
            (self.function)(self.arg, BUS_DMA_LOCK);
            callback();
            (self.function)(self.arg, BUS_DMA_UNLOCK);
        });
        self.caller.store(0, SeqCst);
    }

    /// Succeeds once a tag with no maps has finished with a function of the driver's own, or if this
    /// is its callback. It gives up after a second: the caller may hold the lock that the call wants.
    pub(super) fn retire(&self) -> Result<(), Errno> {
        let is_idle = || self.uses.load(SeqCst) == 0;
        if is_idle() || self.mutex().is_some() || this_thread() == Some(self.caller.load(SeqCst)) {
            return Ok(());
        }
        if system::has_threads() {
            let sleep = threads::kernel()
                .sleep(Channel::of(self), "lockfunc")
                .for_a_lock();
            if sleep.timeout(Duration::from_secs(1)).until(is_idle).is_ok() {
                return Ok(());
            }
        }
        system::log(format_args!(
            "bus_dma_tag_destroy: the tag's lock function is still running"
        ));
        Err(EBUSY)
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
